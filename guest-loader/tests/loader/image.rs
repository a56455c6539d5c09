use proptest::prelude::*;
use xomvisor_abi::descriptor::{FLAG_PAUTH_OPTIONAL, MARK_OFFSET, MAX_SITES, OFFSET};
use xomvisor_guest_loader::image::{self, Error, Image, MAX_SIZE};
use xomvisor_guest_loader::{Size, keys};

use crate::{protected_kernel, put, stock_kernel};

fn edited(offset: usize, bytes: &[u8]) -> Result<Image, Error> {
    let mut file = protected_kernel();
    put(&mut file, offset, bytes);
    Image::parse(&file)
}

#[test]
fn good_kernels_are_accepted() {
    assert_eq!(
        Image::parse(&stock_kernel()),
        Ok(Image { text_offset: 0, memory_size: 0x9000, descriptor: None })
    );
    let parts = Image::parse(&protected_kernel()).unwrap().descriptor.unwrap();
    assert_eq!((parts.setter, parts.rodata.end, parts.sites.start), (0x2000, 0x6000, 0x3200));
    assert_eq!(edited(8, &0x28_0000_u64.to_le_bytes()).unwrap().text_offset, 0x8_0000);
    assert_eq!(edited(16, &MAX_SIZE.to_le_bytes()).unwrap().memory_size, MAX_SIZE);
}

#[test]
fn other_files_are_named_for_what_they_are() {
    assert_eq!(Image::parse(&[]), Err(Error::Empty));
    assert_eq!(Image::parse(&stock_kernel()[..63]), Err(Error::Foreign("shorter than a header")));
    assert_eq!(Image::parse(&[0; 64]), Err(Error::Foreign("of an unknown format")));
    for (offset, magic, name) in [
        (0x202, &b"HdrS"[..], "an x86 bzImage"),
        (0, b"\x7fELF", "an ELF file"),
        (4, b"zimg", "an EFI zboot file"),
    ] {
        let mut file = [0; 1024];
        put(&mut file, offset, magic);
        assert_eq!(Image::parse(&file), Err(Error::Foreign(name)));
    }
    assert_eq!(edited(24, &[1]), Err(Error::BigEndian));
    for size in [0, MAX_SIZE + 1] {
        assert_eq!(edited(16, &size.to_le_bytes()), Err(Error::BadSize(Size(size))));
    }
}

#[test]
fn a_protected_kernel_cut_anywhere_is_refused() {
    let file = protected_kernel();
    assert!((0..file.len()).all(|length| Image::parse(&file[..length]).is_err()));
    for (length, source) in [(4095, "header"), (4096, "descriptor")] {
        let error = Image::parse(&file[..length]).unwrap_err();
        assert!(matches!(error, Error::Cut { source_name, .. } if source_name == source));
    }
    assert_eq!(
        Image::parse(&file[..0x3800]).unwrap_err().to_string(),
        "the kernel is 14.0 KiB (14336 bytes) but its descriptor says 28.0 KiB (28672 bytes): the file is cut short; copy it again"
    );
}

#[test]
fn a_stock_kernel_is_as_long_as_its_efi_header_says() {
    // Two sections, after an optional header of 0xa0 bytes.
    let mut file = stock_kernel();
    put(&mut file, 0, b"MZ");
    for (offset, value) in [
        (60, 0x80_u32),
        (0x84, 0x2_aa64),
        (0x94, 0x206_00a0),
        (0x138 + 16, 0x2000),
        (0x138 + 20, 0x1000),
        (0x160 + 16, 0x4000),
        (0x160 + 20, 0x3000),
        (0x188 + 16, u32::MAX),
    ] {
        put(&mut file, offset, &value.to_le_bytes());
    }
    assert!(Image::parse(&file).is_ok());
    for (length, expected) in [(0x6fff, 0x7000), (0x90, 0x98), (0x100, 0x188)] {
        let (actual, expected) = (Size(length as u64), Size(expected));
        let cut = Error::Cut { actual, expected, source_name: "EFI header" };
        assert_eq!(Image::parse(&file[..length]), Err(cut));
    }
    file[0] = 0;
    assert!(Image::parse(&file[..64]).is_ok(), "it has no EFI header");
}

#[test]
fn a_damaged_mark_never_makes_a_stock_kernel() {
    for offset in (MARK_OFFSET..MARK_OFFSET + 8).chain(OFFSET..OFFSET + 8) {
        assert_eq!(edited(offset, &[0]), Err(Error::Damaged("mark")));
    }
}

#[test]
fn any_changed_bit_of_the_setter_is_found() {
    let mut file = protected_kernel();
    for bit in 0..4096 * 8 {
        file[0x2000 + bit / 8] ^= 1 << (bit % 8);
        assert!(
            matches!(Image::parse(&file), Err(Error::Template { offset, .. }) if offset == bit / 32 * 4)
        );
        file[0x2000 + bit / 8] ^= 1 << (bit % 8);
    }
}

#[test]
fn each_part_must_lie_where_it_belongs() {
    let word = |index: usize, value: u32| edited(OFFSET + 8 + 4 * index, &value.to_le_bytes());
    assert_eq!([word(0, 0), word(0, 4)], [0, 4].map(|version| Err(Error::Version(version))));
    assert!((1..=3).all(|version| word(0, version).is_ok()));
    assert_eq!(edited(8, &[4]), Err(Error::Damaged("load offset")));
    for (index, value, name) in [
        (1, 88, "size"),
        (2, 0x100, "flags"),
        (3, 0x9001, "file size"),
        (4, 0x2ff8, "boot flags"),
        (4, 0x3004, "boot flags"),
        (5, 0x3000, "setter"),
        (5, 0xffff_f000, "setter"),
        (6, 0x4000, "text"),
        (7, 0x3004, "text"),
        (8, 0x2000, "rodata"),
        (10, 0x5ffc, "init text"),
        (11, 0x7004, "init text"),
        (13, 0x6004, "identity-mapped text"),
        (14, 0x2ff0, "jump table"),
        (17, 0x3202, "site table"),
    ] {
        assert_eq!(word(index, value), Err(Error::Damaged(name)));
    }
}

#[test]
fn the_limits_are_as_documented() {
    let sites = |count: usize| {
        let mut file = protected_kernel();
        file.resize(0x9000, 0);
        let end = 0x3200 + 4 * count as u32;
        for (index, value) in [(3, 0x9000), (9, 0x8000), (10, 0x8000), (11, 0x8000), (17, end)] {
            put(&mut file, OFFSET + 8 + 4 * index, &value.to_le_bytes());
        }
        Image::parse(&file).err()
    };
    assert_eq!([MAX_SITES, MAX_SITES + 1].map(sites), [None, Some(Error::Damaged("site table"))]);
    assert!(edited(OFFSET + 16, &FLAG_PAUTH_OPTIONAL.to_le_bytes()).is_ok());
    assert_eq!(Size(MAX_SIZE).to_string(), "1.0 GiB");
}

#[test]
fn all_of_the_code_is_verified_and_only_declared_writes_pass() {
    let verdict = |offset: usize| {
        let mut file = protected_kernel();
        put(&mut file, offset, &0xd518_1000_u32.to_le_bytes());
        // One site, at 0x1004.
        put(&mut file, OFFSET + 8 + 4 * 17, &0x3204_u32.to_le_bytes());
        put(&mut file, 0x3200, &(0x1004_i32 - 0x3200).to_le_bytes());
        image::verify(&file, &Image::parse(&file).unwrap().descriptor.unwrap())
    };
    for offset in [0x1000, 0x1ffc, 0x5ffc, 0x60fc] {
        assert!(
            matches!(verdict(offset), Err(Error::Rejected(found, _)) if found == offset as u64)
        );
    }
    assert_eq!([0x1004, 0x4ffc, 0x6100].map(verdict), [Ok(()); 3]);
}

#[test]
fn sizes_are_shown_in_a_fitting_unit() {
    assert_eq!(
        [1023, 1024, 7 << 19, 3 << 30].map(|size| Size(size).to_string()),
        ["1023 bytes", "1.0 KiB", "3.5 MiB", "3.0 GiB"]
    );
}

proptest! {
    #[test]
    fn whatever_is_accepted_can_be_provisioned(edits in prop::collection::vec((0..160usize, any::<u8>()), 0..4), length in 0x6f00..=0x7000usize) {
        let mut file = protected_kernel();
        edits.into_iter().for_each(|(offset, byte)| file[offset] = byte);
        file.truncate(length.max(if length % 2 == 0 { 0x7000 } else { 0 }));
        if let Ok(Image { descriptor: Some(parts), memory_size, .. }) = Image::parse(&file) {
            keys::provision(&mut file, &parts, Some(keys::Keys::fixed(&[1; 48])));
            prop_assert!(memory_size >= file.len() as u64);
        }
    }
}

#[test]
fn only_a_kernel_of_the_first_version_may_name_an_implementation_defined_register() {
    let verdict = |version: u32| {
        let mut file = protected_kernel();
        put(&mut file, OFFSET + 8, &version.to_le_bytes());
        put(&mut file, 0x1000, &0xd519_f220_u32.to_le_bytes());
        let parts = Image::parse(&file).unwrap().descriptor.unwrap();
        xomvisor_guest_loader::image::verify(&file, &parts).is_ok()
    };
    assert_eq!([1, 2].map(verdict), [true, false]);
}

#[test]
fn only_what_the_sieve_passes_over_goes_unverified() {
    // It skips each block that starts with a zero.
    let sieve = |code: &[u8]| 64 * code.chunks_exact(64).take_while(|block| block[0] == 0).count();
    let is_rejected = |offset: usize| {
        let mut file = protected_kernel();
        file[0x1100] = 1;
        put(&mut file, offset, &0xd518_1000_u32.to_le_bytes());
        image::verify_with(sieve, &file, &Image::parse(&file).unwrap().descriptor.unwrap()).is_err()
    };
    assert_eq!([0x10fc, 0x113c, 0x1144].map(is_rejected), [false, true, false]);
}
