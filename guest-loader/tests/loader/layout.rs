use proptest::prelude::*;
use xomvisor_guest_loader::Size;
use xomvisor_guest_loader::image::Image;
use xomvisor_guest_loader::layout::{Error, Layout};
use xomvisor_guest_loader::machine::Memory;
use xomvisor_memory::Region;

use crate::region;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

fn memory(ram: &[Region], reserved: &[Region]) -> Memory {
    Memory { ram: ram.to_vec(), reserved: reserved.to_vec(), ..Memory::default() }
}

fn image(memory_size: u64, text_offset: u64) -> Image {
    Image { text_offset, memory_size, descriptor: None }
}

fn place(memory: &Memory, file: Region, initrd: Region, image: &Image) -> Result<Region, Error> {
    let mut layout = Layout::new(memory);
    layout.claim("the kernel", file)?;
    layout.claim("the initrd", initrd)?;
    let home = layout.place_kernel(file, image, Some(initrd))?;
    assert!(
        layout
            .allocate("the tree", 1)
            .map_or(true, |tree| !tree.overlaps(home) && tree.size() == 64 << 10)
    );
    Ok(home)
}

#[test]
fn a_kernel_stays_where_the_protocol_allows_and_moves_otherwise() {
    let memory = memory(&[region(GIB, 64 * MIB)], &[region(GIB, 4096)]);
    let at = |file, initrd| {
        place(&memory, region(GIB + file, MIB), region(GIB + initrd, MIB), &image(3 * MIB, 0))
            .unwrap()
            .start()
            - GIB
    };
    assert_eq!(at(2 * MIB, 5 * MIB), 2 * MIB);
    assert_eq!(at(8 * MIB, 10 * MIB), 2 * MIB, "its zeroed data would cover the initrd");
    assert_eq!(at(8 * MIB + 4096, 20 * MIB), 2 * MIB, "it is misaligned");
    assert_eq!(at(62 * MIB, 20 * MIB), 2 * MIB, "it would run off the end of RAM");
    assert_eq!(at(0, 20 * MIB), 2 * MIB, "it is in reserved memory");
}

#[test]
fn what_does_not_fit_is_named() {
    let small = memory(&[region(GIB, 8 * MIB)], &[]);
    let (file, initrd, outside) =
        (region(GIB, MIB), region(GIB + 4 * MIB, MIB), region(GIB + 8 * MIB - 1, 2));
    assert_eq!(
        place(&small, file, outside, &image(MIB, 0)),
        Err(Error::OutsideRam("the initrd", outside))
    );
    assert_eq!(
        place(&small, file, file, &image(MIB, 0)),
        Err(Error::Overlap("the initrd", file, "the kernel", file))
    );
    assert_eq!(
        place(&small, file, initrd, &image(5 * MIB, 0)),
        Err(Error::NoRoom("the kernel", Size(5 * MIB)))
    );

    let wide = memory(&[region(GIB, 64 * GIB)], &[]);
    let far =
        |end| place(&wide, region(GIB + 2 * MIB, MIB), region(end - MIB, MIB), &image(MIB, 0));
    assert!(far(33 * GIB).is_ok() && matches!(far(33 * GIB + 1), Err(Error::InitrdTooFar(..))));
}

proptest! {
    #[test]
    fn a_placed_kernel_obeys_the_protocol(
        starts in prop::array::uniform3(0..96u64), size in 1..24u64, text_offset in prop_oneof![Just(0u64), Just(0x8_0000)],
    ) {
        let [file, initrd, reserved] = starts.map(|start| region(GIB + start * MIB / 2, MIB));
        let memory = memory(&[region(GIB, 20 * MIB), region(GIB + 21 * MIB, 40 * MIB)], &[reserved]);
        if let Ok(home) = place(&memory, file, initrd, &image(size * MIB, text_offset)) {
            prop_assert!(memory.is_ram(home) && home.size() == size * MIB && home.start() % (2 * MIB) == text_offset);
            prop_assert!(!home.overlaps(initrd) && (!home.overlaps(reserved) || reserved == file));
            prop_assert!(home.start() == file.start() || !home.overlaps(file));
        }
    }
}

#[test]
fn nothing_is_put_at_address_zero() {
    let memory = memory(&[region(0, 64 << 20)], &[]);
    let mut layout = Layout::new(&memory);
    assert_eq!(layout.allocate("", 1).unwrap().start(), 0x1_0000);
    let file = region(0x300_1000, 0x1000);
    assert_eq!(layout.place_kernel(file, &image(0x1000, 0), None).unwrap().start(), 2 << 20);
}

#[test]
fn the_pool_goes_above_4_gib_if_it_can() {
    let place = |ram: &[(u64, u64)]| {
        let ram = ram.iter().map(|(start, size)| region(start << 30, size << 30)).collect();
        let memory = Memory { ram, ..Memory::default() };
        Layout::new(&memory).allocate_high("", 1).unwrap()
    };
    let places = [&[(1, 3)][..], &[(1, 4)], &[(1, 1), (8, 1)]].map(place);
    assert_eq!(places, [1, 4, 8].map(|gib| region(gib << 30, 64 << 10)));
}

#[test]
fn a_random_number_chooses_among_all_the_places_where_the_kernel_fits() {
    const BLOCK: u64 = 2 << 20;
    let image = Image { text_offset: 0x1000, memory_size: BLOCK + 1, descriptor: None };
    let memory = Memory {
        ram: vec![
            region(0, 9 * BLOCK + 0x2000),
            region(20 * BLOCK, BLOCK),
            region(40 << 30, 2 * BLOCK),
        ],
        reserved: vec![region(4 * BLOCK + 0x1000, 1)],
        ..Memory::default()
    };
    let choose = |initrd, random| {
        let mut layout = Layout::new(&memory);
        let home = layout.scatter_kernel(&image, initrd, random)?;
        assert!(layout.claim("", home).is_err() && home.size() == BLOCK + 0x1000);
        assert_eq!(home.start() % BLOCK, 0x1000);
        Some(home.start() / BLOCK)
    };
    let all = Vec::from_iter((0..8).map(|random| choose(None, random).unwrap()));
    assert_eq!(all, [1, 2, 5, 6, 7, 8, 20 << 10, 1]);
    // The kernel stays within 32 GiB of the initrd.
    assert_eq!(choose(Some(region(1 << 30, 1)), 6), Some(1));
    assert_eq!(choose(Some(region(45 << 30, 1)), 0), Some(20 << 10));
    assert_eq!(choose(Some(region(80 << 30, 1)), 0), None);
}
