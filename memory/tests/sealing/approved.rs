//! What can be done with an approved module once it runs.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::Area::{Data, InitText, Rodata, Text};
use xomvisor_abi::manifest::{FIRST_IMPORT, Kind, Table};
use xomvisor_approve::Manifest;
use xomvisor_memory::{Error, Page};

use crate::loader::*;
use crate::machine::*;

const CONSTANTS: u64 = NEAR + STRIDE;
const INIT: u64 = NEAR + 2 * STRIDE;

/// Puts the whole of an address in the constants.
fn address(offset: u32, symbol: usize, addend: i32) -> [xomvisor_abi::manifest::Patch; 2] {
    [0, 4].map(|half| {
        patch(Kind::Absolute, place(Rodata, offset + half), symbol, addend, 32 << 8 | (8 * half))
    })
}

#[test]
fn a_module_stays_for_as_long_as_another_is_linked_to_it() {
    let mut provider = Manifest { exports: Table { offset: 8, size: 24 }, ..blank([1, 1, 1, 0]) };
    provider.images[Rodata as usize][101..105].copy_from_slice(b"mine");
    provider.patches =
        [address(8, Text as usize, 0x40), address(16, Rodata as usize, 101)].concat();
    let user = Manifest {
        imports: vec![(b"mine".into(), false); 2],
        patches: address(0, FIRST_IMPORT + 1, 0).into(),
        ..blank([1, 1, 0, 0])
    };
    let (mut loader, entries) = (Loader::new(), [CONSTANTS + 8; 2]);
    loader.place(&provider, NEAR, &[]);
    assert_eq!(
        loader.load(&user, FAR, &entries),
        Err(Cause::Import.into()),
        "it is not approved yet"
    );
    loader.load(&provider, NEAR, &[]).unwrap();

    let request = loader.place(&user, FAR, &entries);
    loader.start(request).unwrap();
    let linked = loader.finish(|loader, step| {
        assert!(step < 3 || loader.machine.memory.unseal(NEAR) == Err(Error::Needed(NEAR)));
    });
    assert_eq!((linked, loader.pointer(FAR + STRIDE)), (Ok(()), NEAR + 0x40));
    let outcomes = [NEAR, INIT, FAR, NEAR].map(|address| loader.machine.memory.unseal(address));
    assert_eq!(outcomes, [Err(Error::Needed(NEAR)), Ok(()), Ok(()), Ok(())]);
    loader.assert_as_locked();
}

#[test]
fn what_is_sealed_after_init_goes_with_the_module() {
    let (mut loader, late) = (Loader::new(), NEAR + 5 * STRIDE);
    loader.load(&blank([1, 0, 1, 0]), NEAR, &[]).unwrap();
    loader.write(late, &[1]);
    assert_eq!(loader.machine.memory.seal_data(late, PAGE, FAR), Err(Error::Address(FAR)));
    loader.machine.memory.seal_data(late, PAGE, NEAR).unwrap();
    assert_eq!(loader.kind(late), Page::ModuleRodata);
    loader.machine.memory.unseal(NEAR).unwrap();
    loader.assert_as_locked();
}

#[test]
fn only_a_whole_entry_of_an_approved_exception_table_can_be_read() {
    let mut manifest = Manifest { fixups: Table { offset: 12, size: 24 }, ..blank([1, 1, 1, 0]) };
    let entry = |(offset, area): (u32, usize)| {
        patch(Kind::Relative, place(Rodata, offset), area, 0, 32 << 8)
    };
    let (core, init) = (Text as usize, InitText as usize);
    manifest.patches =
        [(0, core), (12, core), (16, core), (24, init), (36, core)].map(entry).into();
    manifest.images[Rodata as usize][20] = 9;
    let mut loader = Loader::new();
    loader.load(&manifest, NEAR, &[]).unwrap();

    let readable = |loader: &Loader| {
        let works = |offset: &u64| loader.machine.memory.read_fixup(CONSTANTS + offset).is_ok();
        (0..48).filter(works).collect::<Vec<_>>()
    };
    assert_eq!(readable(&loader), [12, 13, 14, 24, 25, 26]);
    assert_eq!(loader.machine.memory.read_fixup(CONSTANTS + 14), Ok(9));
    loader.machine.memory.unseal(INIT).unwrap();
    assert_eq!(readable(&loader), [12, 13, 14], "other code may come where the init code was");
}

#[test]
fn only_an_approved_branch_flips_and_not_if_its_key_is_final() {
    let mut manifest = Manifest { imports: vec![(b"key".into(), false)], ..blank([1, 0, 1, 0]) };
    let jump =
        |site, key, flag, target: u32| patch(Kind::Jump, place(Text, site), key, flag, target);
    manifest.patches = vec![
        jump(0, Data as usize, 0, 0x40),
        jump(4, FIRST_IMPORT, 0, 0x40),
        jump(8, FIRST_IMPORT, 1, 0x40),
        jump(12, Data as usize, 0, place(InitText, 0).0),
    ];
    let mut loader = Loader::new();
    loader.load(&manifest, NEAR, &[EXPORTS + 24]).unwrap();
    let sites = |loader: &Loader| [0, 4, 8].map(|offset| loader.word(NEAR + offset));
    assert_eq!(sites(&loader), [NOP as u32, 0x1400_000f, NOP as u32]);

    let entry = NEAR + 5 * STRIDE;
    let flip = |loader: &mut Loader, site: u64, target: u64, taken| {
        let distances =
            [site.wrapping_sub(entry) as u32, target.wrapping_sub(entry + 4) as u32, 0, 0];
        loader.write(entry, bytemuck::cast_slice(&distances));
        loader.machine.memory.set_branch(entry, taken)
    };
    let refused = Err(Error::Jump(entry));
    assert_eq!(flip(&mut loader, NEAR, NEAR + 0x44, true), refused);
    assert_eq!(flip(&mut loader, NEAR + 16, NEAR + 0x40, true), refused);
    assert_eq!(flip(&mut loader, FAR, NEAR + 0x40, true), Err(Error::NotSealed));
    for (site, settled) in [(4, true), (8, false)] {
        assert_eq!(
            [settled, !settled].map(|taken| flip(&mut loader, NEAR + site, NEAR + 0x40, taken)),
            [Ok(()), refused]
        );
    }
    flip(&mut loader, NEAR, NEAR + 0x40, true).unwrap();
    assert_eq!(sites(&loader), [0x1400_0010, 0x1400_000f, NOP as u32]);

    flip(&mut loader, NEAR + 12, INIT, false).unwrap();
    loader.machine.memory.unseal(INIT).unwrap();
    assert_eq!(flip(&mut loader, NEAR + 12, INIT, true), refused);
}
