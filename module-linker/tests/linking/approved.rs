//! What can be done with an approved module once it runs.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::Area::{Data, InitText, Rodata, Text};
use xomvisor_abi::manifest::{FIRST_IMPORT, Kind, Table};
use xomvisor_approve::Manifest;
use xomvisor_memory::{Error, PageKind, Virtual};

use crate::loader::*;
use crate::machine::*;

const CONSTANTS: u64 = NEAR + STRIDE;
const INIT: u64 = NEAR + 2 * STRIDE;
const ENTRY: u64 = NEAR + 5 * STRIDE;

/// Puts the whole of an address in the constants.
fn address(offset: u32, symbol: usize, addend: i32) -> [xomvisor_abi::manifest::Patch; 2] {
    [0, 4].map(|half| {
        patch(Kind::Absolute, place(Rodata, offset + half), symbol, addend, 32 << 8 | (8 * half))
    })
}

/// A module that exports `mine`, in the entry at 8 bytes into its constants.
fn provider() -> Manifest {
    let mut provider = Manifest { exports: Table { offset: 8, size: 24 }, ..blank([1, 1, 1, 0]) };
    provider.images[Rodata as usize][101..105].copy_from_slice(b"mine");
    provider.patches =
        [address(8, Text as usize, 0x40), address(16, Rodata as usize, 101)].concat();
    provider
}

/// Writes a jump table entry in writable memory, and asks for its branch to be set.
fn flip(loader: &mut Loader, site: u64, target: u64, taken: bool) -> Result<(), Error> {
    let distances = [site.wrapping_sub(ENTRY) as u32, target.wrapping_sub(ENTRY + 4) as u32, 0, 0];
    loader.write(ENTRY, bytemuck::cast_slice(&distances));
    loader.machine.set_branch(ENTRY, taken)
}

#[test]
fn a_module_stays_for_as_long_as_another_is_linked_to_it() {
    let provider = provider();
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
        assert!(step < 3 || loader.machine.unseal(NEAR) == Err(Error::Needed(Virtual(NEAR))));
    });
    assert_eq!((linked, loader.pointer(FAR + STRIDE)), (Ok(()), NEAR + 0x40));
    let outcomes = [NEAR, INIT, FAR, NEAR].map(|address| loader.machine.unseal(address));
    assert_eq!(outcomes, [Err(Error::Needed(Virtual(NEAR))), Ok(()), Ok(()), Ok(())]);
    loader.assert_as_locked();
}

#[test]
fn what_is_sealed_after_init_goes_with_the_module() {
    let (mut loader, late) = (Loader::new(), NEAR + 5 * STRIDE);
    loader.load(&blank([1, 0, 1, 0]), NEAR, &[]).unwrap();
    loader.write(late, &[1]);
    assert_eq!(loader.machine.seal_data(late, PAGE, FAR), Err(Error::Address(Virtual(FAR))));
    loader.machine.seal_data(late, PAGE, NEAR).unwrap();
    assert_eq!(loader.kind(late), PageKind::ModuleRodata);
    loader.machine.unseal(NEAR).unwrap();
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

    let readable = |loader: &mut Loader| {
        let works = |offset: &u64| loader.machine.read_fixup(CONSTANTS + offset).is_ok();
        (0..48).filter(works).collect::<Vec<_>>()
    };
    assert_eq!(readable(&mut loader), [12, 13, 14, 24, 25, 26]);
    assert_eq!(loader.machine.read_fixup(CONSTANTS + 14), Ok(9));
    loader.machine.unseal(INIT).unwrap();
    assert_eq!(readable(&mut loader), [12, 13, 14], "other code may come where the init code was");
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

    let refused = Err(Error::Jump(Virtual(ENTRY)));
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
    loader.machine.unseal(INIT).unwrap();
    assert_eq!(flip(&mut loader, NEAR + 12, INIT, true), refused);
}

#[test]
fn a_link_that_fails_lets_go_of_the_module_that_it_was_linked_to() {
    let mut loader = Loader::new();
    loader.load(&provider(), NEAR, &[]).unwrap();
    let imports = vec![(b"mine".into(), false), (b"absent".into(), false)];
    let user = Manifest { imports, ..blank([1, 0, 0, 0]) };
    assert_eq!(loader.load(&user, FAR, &[CONSTANTS + 8, 0]), Err(Cause::Import.into()));
    assert_eq!(loader.machine.unseal(NEAR), Ok(()));
}

#[test]
fn a_module_that_two_others_use_stays_until_both_have_gone() {
    let mut loader = Loader::new();
    loader.load(&provider(), NEAR, &[]).unwrap();
    let user = Manifest { imports: vec![(b"mine".into(), false)], ..blank([1, 0, 0, 0]) };
    let users = [FAR, FAR + 16 * STRIDE];
    for base in users {
        loader.load(&user, base, &[CONSTANTS + 8]).unwrap();
    }
    for base in users {
        assert_eq!(loader.machine.unseal(NEAR), Err(Error::Needed(Virtual(NEAR))));
        loader.machine.unseal(base).unwrap();
    }
    assert_eq!(loader.machine.unseal(NEAR), Ok(()));
}

#[test]
fn every_branch_is_found_whatever_its_place_in_the_manifest() {
    // More than one step sorts, in both areas of code, and in no order.
    let sites: Vec<_> = (0..600)
        .map(|index| ([Text, InitText][index as usize % 2], index * 389 % 600 * 4))
        .collect();
    let mut manifest = blank([1, 0, 1, 0]);
    for (area, offset) in &sites {
        manifest.patches.push(patch(Kind::Jump, place(*area, *offset), Data as usize, 0, 0xffc));
    }
    let mut loader = Loader::new();
    loader.load(&manifest, NEAR, &[]).unwrap();
    for (area, start) in [(Text, NEAR), (InitText, INIT)] {
        for offset in (0..2400).step_by(4) {
            let outcome = flip(&mut loader, start + u64::from(offset), NEAR + 0xffc, true);
            assert_eq!(outcome.is_ok(), sites.contains(&(area, offset)), "{area:?} {offset}");
        }
    }
}

#[test]
fn any_whole_entry_of_a_modules_exports_can_be_imported() {
    let mut provider = Manifest { exports: Table { offset: 8, size: 48 }, ..provider() };
    provider.patches =
        [address(32, Text as usize, 0x40), address(40, Rodata as usize, 101)].concat();
    let user = Manifest { imports: vec![(b"mine".into(), false)], ..blank([1, 0, 0, 0]) };
    let mut loader = Loader::new();
    loader.load(&provider, NEAR, &[]).unwrap();
    assert_eq!(loader.load(&user, FAR, &[CONSTANTS + 32]), Ok(()));
}
