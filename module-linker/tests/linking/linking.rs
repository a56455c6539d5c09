//! What the link of an approved module writes, and what it refuses.

use proptest::prelude::*;
use xomvisor_abi::call::{Cause, Modules};
use xomvisor_abi::manifest::Area::{Data, InitRodata, InitText, Nowhere, PerCpu, Rodata, Text};
use xomvisor_abi::manifest::{FIRST_IMPORT, Head, Kind, MAX_COPIES, Patch, Place, Request, When};
use xomvisor_approve::Manifest;
use xomvisor_memory::Error::{Denied, NotSealed, Rejected};
use xomvisor_memory::{PageKind, Virtual};
use xomvisor_module_linker::{Error, read_head, read_request};

use crate::loader::*;
use crate::machine::*;

const BL: u32 = 0x9400_0000;
const WORD: u32 = u32::from_le_bytes([0, 32, 0, 0]);
const ALTERED: Result<(), Error> = Err(Error::Unapproved(Cause::Altered));
const DAMAGED: Result<(), Error> = Err(Error::Unapproved(Cause::Damaged));

fn word(place: Place, value: u32) -> Patch {
    patch(Kind::Absolute, place, Nowhere as usize, value.cast_signed(), WORD)
}

/// Calls the kernel's function, and has a table that points at its own code.
fn caller(pages: [usize; 4]) -> Manifest {
    Manifest {
        imports: vec![(b"function".into(), false)],
        patches: vec![
            word(place(Text, 0), BL),
            patch(Kind::Call, place(Text, 0), FIRST_IMPORT, 0, place(Text, 16).0),
        ],
        pointers: vec![patch(Kind::Code, place(Rodata, 8), Text as usize, 4, 0x77)],
        ..blank(pages)
    }
}

#[test]
fn each_area_ends_up_as_what_it_is_and_is_given_back() {
    let mut loader = Loader::new();
    loader.load(&caller([9, 2, 1, 1]), NEAR, &[EXPORTS]).unwrap();
    let mut sealed = std::collections::HashMap::new();
    for (area, pages) in (0..).zip([9, 2, 1, 1]) {
        for address in (0..pages).map(|page| NEAR + area * STRIDE + page * PAGE) {
            let kind = [PageKind::ModuleText, PageKind::ModuleRodata][area as usize % 2];
            sealed.insert(address, (loader.physical(address), kind));
        }
    }
    loader.machine.check(&sealed);

    loader.machine.unseal(NEAR + 2 * STRIDE).unwrap();
    sealed.retain(|address, _| *address < NEAR + 2 * STRIDE);
    loader.machine.check(&sealed);
    let again = [NEAR + 2 * STRIDE, NEAR + STRIDE].map(|address| loader.machine.unseal(address));
    assert_eq!(again, [Err(NotSealed); 2], "constants go only with their code");
    loader.machine.unseal(NEAR).unwrap();
    loader.assert_as_locked();
}

#[test]
fn a_call_is_direct_if_it_can_be_and_else_goes_by_a_veneer() {
    for is_relative in [false, true] {
        let mut loader = Loader::with_exports(is_relative);
        for base in [NEAR, FAR] {
            loader.load(&caller([1, 1, 0, 0]), base, &[EXPORTS]).unwrap();
        }
        let words = |base: u64| [0, 16, 20, 24].map(|offset| loader.word(base + offset));
        assert_eq!(words(NEAR), [0x97c0_0408, NOP as u32, NOP as u32, NOP as u32]);
        // `adrp x16, -0x3ffff000`, `add x16, x16, #0x20` and `br x16`.
        assert_eq!(words(FAR), [BL | 4, 0xb0e0_0010, 0x9100_8210, 0xd61f_0200]);
    }
    let beyond = Loader::new().load(&caller([1, 1, 0, 0]), KERNEL + (8 << 30), &[EXPORTS]);
    assert_eq!(beyond, Err(Cause::Reach.into()));
}

#[test]
fn addresses_and_distances_are_worked_out_from_where_things_are() {
    let field = |from, width, to, checked| u32::from_le_bytes([from, width, to, checked]);
    let mut manifest = blank([1, 1, 0, 0]);
    manifest.patches = vec![
        word(place(Text, 0), 0x9000_0003),
        patch(Kind::Page, place(Text, 0), Data as usize, 0x1008, 0),
        patch(Kind::Absolute, place(Rodata, 0), Data as usize, -8, WORD),
        patch(Kind::Absolute, place(Rodata, 4), Data as usize, -8, field(32, 32, 0, 0)),
        patch(Kind::Relative, place(Rodata, 8), Text as usize, 12, field(0, 32, 0, 1)),
    ];
    let mut loader = Loader::new();
    loader.load(&manifest, NEAR, &[]).unwrap();
    assert_eq!(loader.word(NEAR), 0xb000_0403, "adrp x3, 0x81000");
    assert_eq!(loader.pointer(NEAR + STRIDE), NEAR + 4 * STRIDE - 8);
    assert_eq!(loader.word(NEAR + STRIDE + 8), 4_u64.wrapping_sub(STRIDE) as u32);

    manifest.patches =
        vec![patch(Kind::Relative, place(Rodata, 8), Text as usize, 0, field(0, 16, 0, 1))];
    assert_eq!(loader.load(&manifest, FAR, &[]), Err(Cause::Reach.into()));
}

#[test]
fn a_patch_applies_only_when_its_condition_holds() {
    let capability = |number: u8| When::Capability as u8 + number;
    let conditions = [
        When::InitFirst as u8,
        When::InitLast as u8,
        capability(CAPABILITY),
        capability(CAPABILITY - 1),
        capability(CAPABILITY - 64),
        capability(0),
    ];
    let mut manifest = blank([1, 1, 1, 0]);
    manifest.patches = (0..)
        .zip(conditions)
        .map(|(index, when)| Patch { when, ..word(place(Rodata, 4 * index), 1) })
        .collect();
    for (is_swapped, expected) in [(false, [0, 1, 1, 0, 0, 0]), (true, [1, 0, 1, 0, 0, 0])] {
        let mut loader = Loader::new();
        let mut request = loader.place(&manifest, NEAR, &[]);
        request.areas.swap(0, if is_swapped { 2 } else { 0 });
        loader.link(request).unwrap();
        assert_eq!(
            [0, 4, 8, 12, 16, 20].map(|offset| loader.word(NEAR + STRIDE + offset)),
            expected
        );
    }
}

#[test]
fn pointers_are_signed_from_the_manifest_and_only_the_signature_is_taken_back() {
    let mut manifest = blank([1, 2, 0, 0]);
    manifest.pointers = vec![
        patch(Kind::Code, place(Rodata, 8), Text as usize, 4, 0x77),
        patch(Kind::BoundData, place(Rodata, 4093), Rodata as usize, 0, 0x78),
        patch(Kind::Data, place(Data, 56), Rodata as usize, 0, 0x79),
        patch(Kind::BoundCode, place(PerCpu, 24), Text as usize, 0, 8 << 16 | 0x7a),
    ];
    let mut loader = Loader::new();
    loader.load(&manifest, NEAR, &[]).unwrap();
    let (rodata, low) = (NEAR + STRIDE, (1 << 48) - 1);
    let asked: Vec<_> = loader
        .signed
        .iter()
        .map(|it| (it.is_data, it.address.0, it.modifier, it.place.0, it.is_sealed))
        .collect();
    assert_eq!(
        asked,
        [
            (false, NEAR + 4, 0x77, rodata + 8, true),
            (true, rodata, 0x78 << 48 | (rodata + 4093) & low, rodata + 4093, true),
            (true, rodata, 0x79, NEAR + 4 * STRIDE + 56, false),
            (false, NEAR, 0x7a << 48 | 0x5010, 0x5018, false),
            (false, NEAR, 0x7a << 48 | 0x9010, 0x9018, false),
        ]
    );
    let stored = [8, 4093].map(|offset| loader.pointer(rodata + offset));
    assert_eq!(stored, [NEAR + 4, rodata].map(|address| address & low | SIGNATURE | 1 << 55));
}

#[test]
fn a_change_to_any_page_or_block_before_it_is_sealed_or_copied_is_found() {
    let mut manifest = caller([2, 1, 1, 1]);
    manifest.patches.extend([word(place(Rodata, 0), 1); 600]);
    let mut loader = Loader::new();
    let request = loader.place(&manifest, NEAR, &[EXPORTS]);
    let pages = [PAGE + 4088, STRIDE, 2 * STRIDE + 8, 3 * STRIDE + 16].map(|offset| NEAR + offset);
    let body = request.manifest + size_of::<Head>() as u64;
    let last_digest = request.manifest + request.size - 8;
    for address in pages.into_iter().chain([body + 64, body + 5000, body + 9000, last_digest]) {
        loader.place(&manifest, NEAR, &[EXPORTS]);
        loader.start(request).unwrap();
        loader.write(address, &[0x55; 8]);
        assert_eq!(loader.finish(|_, _| {}), ALTERED, "{address:#x}");
        assert!(loader.signed.is_empty(), "nothing is signed before all is approved");
        loader.assert_as_locked();
    }
}

#[test]
fn a_store_at_any_step_is_refused_or_found() {
    let (mut loader, mut outcomes) = (Loader::new(), Vec::new());
    for turn in 0..12 {
        let request = loader.place(&caller([9, 1, 0, 0]), NEAR, &[EXPORTS]);
        loader.start(request).unwrap();
        let mut is_stored = false;
        let outcome = loader.finish(|loader, step| {
            let target = loader.physical(NEAR + 8 * PAGE);
            is_stored |= step == turn && loader.machine.store(target, 7);
        });
        assert_eq!(outcome, if is_stored { ALTERED } else { Ok(()) });
        outcomes.push(is_stored);
        let _ = loader.machine.unseal(NEAR);
    }
    assert_eq!(outcomes[..3], [true, true, false]);
}

#[test]
fn an_import_is_the_export_of_its_name_and_nothing_else() {
    let mut loader = Loader::new();
    let forged = NEAR + 20 * STRIDE;
    let fields = [0, 8, 16].map(|offset| loader.pointer(EXPORTS + offset));
    loader.write(forged, bytemuck::cast_slice(&fields));
    for entry in [0, EXPORTS + 24, EXPORTS + 8, EXPORTS + 48, EXPORTS - 24, forged, u64::MAX] {
        assert_eq!(
            loader.load(&caller([1, 1, 0, 0]), NEAR, &[entry]),
            Err(Cause::Import.into()),
            "{entry:#x}"
        );
    }
    for name in [&b"functio"[..], b"functions", &[b'f'; 600]] {
        let manifest = Manifest { imports: vec![(name.into(), true)], ..caller([1, 1, 0, 0]) };
        assert_eq!(loader.load(&manifest, NEAR, &[EXPORTS]), Err(Cause::Import.into()));
    }
    loader.assert_as_locked();

    let weak = Manifest { imports: vec![(b"absent".into(), true)], ..caller([1, 1, 0, 0]) };
    loader.load(&weak, NEAR, &[0]).unwrap();
    assert_eq!([0, 16].map(|offset| loader.word(NEAR + offset)), [BL | 4, 0]);
}

#[test]
fn approval_excuses_no_forbidden_instruction_even_one_that_a_patch_makes() {
    let mut loader = Loader::new();
    for (area, address) in [(Text, NEAR + 8), (InitText, NEAR + 2 * STRIDE + 8)] {
        let manifest = Manifest {
            patches: vec![word(place(area, 8), READ_KEY as u32)],
            ..blank([1, 0, 1, 0])
        };
        assert!(
            matches!(loader.load(&manifest, NEAR, &[]), Err(Error::Memory(Rejected(Virtual(at), _))) if at == address)
        );
    }
    loader.assert_as_locked();
}

#[test]
fn an_approved_manifest_still_writes_only_to_its_own_sealed_pages() {
    let mut loader = Loader::new();
    let patches = [
        word(place(Text, 4096), 0),
        word(place(Text, 2), 0),
        word(place(InitRodata, 0), 0),
        word(place(Data, 0), 0),
        word(Place(u32::MAX), 0),
        patch(Kind::Absolute, place(Text, 0), FIRST_IMPORT, 0, WORD),
        patch(Kind::Code, place(Text, 0), 0, 0, 0),
        patch(Kind::Call, place(Text, 0), Nowhere as usize, 0, place(Text, 4088).0),
    ];
    for patch in patches {
        let manifest = Manifest { patches: vec![patch], ..blank([1, 1, 0, 0]) };
        assert_eq!(loader.load(&manifest, NEAR, &[]), DAMAGED, "{patch:x?}");
    }
    let pointer = |place| patch(Kind::Code, place, 0, 0, 0);
    for pointer in [
        pointer(place(Text, 0)),
        pointer(place(Rodata, 4089)),
        pointer(place(Data, 57)),
        word(place(Rodata, 0), 0),
    ] {
        let manifest = Manifest { pointers: vec![pointer], ..blank([1, 1, 0, 0]) };
        assert_eq!(loader.load(&manifest, NEAR, &[]), DAMAGED, "{pointer:x?}");
    }
    loader.assert_as_locked();
}

#[test]
fn a_request_that_names_the_wrong_memory_changes_nothing() {
    let mut loader = Loader::new();
    let sound = loader.place(&caller([9, 1, 0, 0]), NEAR, &[EXPORTS]);
    let with_rodata_at = |address| {
        let mut request = sound;
        request.areas[Rodata as usize] = address;
        request
    };
    let requests = [NEAR + 8, NEAR + PAGE, KERNEL + TEXT, 0, !0xfff, NEAR + 20 * PAGE]
        .map(with_rodata_at)
        .into_iter()
        .chain([
            Request { manifest: sound.manifest + 4, ..sound },
            Request { manifest: KERNEL + SETTER, ..sound },
            Request { manifest: !0xff, ..sound },
            Request { size: 271, ..sound },
            Request { imports: KERNEL + SETTER, ..sound },
            Request { copy_count: MAX_COPIES + 1, ..sound },
        ]);
    for request in requests {
        assert!(loader.link(request).is_err(), "{request:x?}");
        loader.assert_as_locked();
    }
    loader.write(NEAR + 12 * STRIDE, bytemuck::bytes_of(&sound));
    assert_eq!(read_request(&loader.machine.memory, Virtual(NEAR + 12 * STRIDE)), Ok(sound));
    loader.link(Request { copy_count: MAX_COPIES, ..sound }).unwrap();
}

#[test]
fn one_module_is_linked_at_a_time_and_none_by_the_older_call() {
    let mut loader = Loader::new();
    assert_eq!(loader.linker.step(&mut loader.machine.memory, 0), Err(NotSealed.into()));
    let [first, second] = [NEAR, FAR].map(|base| loader.place(&blank([1, 0, 0, 0]), base, &[]));
    assert_eq!([loader.start(first), loader.start(second)], [Ok(()), Err(Cause::Busy.into())]);
    assert_eq!(loader.machine.seal_code(FAR, PAGE, 0, 0), Err(Denied));
    assert_eq!(read_head(&Machine::locked().memory, Virtual(NEAR), 272), Err(Denied.into()));
}

#[test]
fn closing_stops_a_link_at_whichever_step_it_is_parked() {
    let manifest = caller([9, 1, 1, 1]);
    let code = [NEAR, NEAR + 8 * PAGE, NEAR + 2 * STRIDE];
    let (mut control, mut steps) = (Loader::new(), 0);
    let request = control.place(&manifest, NEAR, &[EXPORTS]);
    control.start(request).unwrap();
    control.finish(|_, step| steps = step + 1).unwrap();
    assert_eq!(code.map(|page| control.kind(page)), [PageKind::ModuleText; 3]);

    for turn in 0..steps {
        let mut loader = Loader::new();
        let request = loader.place(&manifest, NEAR, &[EXPORTS]);
        loader.start(request).unwrap();
        let outcome = loader.finish(|loader, step| {
            if step == turn {
                loader.machine.memory.admission.close();
            }
            if code.iter().any(|page| loader.kind(*page) == PageKind::ModuleText) {
                let constants = [STRIDE, 3 * STRIDE].map(|offset| loader.kind(NEAR + offset));
                assert_eq!(
                    constants,
                    [PageKind::ModuleRodata; 2],
                    "code goes before its constants"
                );
            }
        });
        assert_eq!(outcome, Err(Denied.into()), "at step {turn}");
        loader.assert_as_locked();
        assert_eq!(
            (loader.machine.memory.admission.rule(), loader.start(request)),
            (Modules::Deny, Err(Denied.into()))
        );
    }
}

#[test]
fn no_step_grows_with_the_module_even_when_it_fails() {
    let longest = |pages: usize, is_altered: bool| {
        let mut manifest = caller([pages, pages, 0, 0]);
        manifest.patches.extend(vec![word(place(Rodata, 0), 1); 200 * pages]);
        let mut loader = Loader::new();
        let request = loader.place(&manifest, NEAR, &[EXPORTS]);
        loader.write(NEAR, &NOP.to_le_bytes()[..4].repeat(if is_altered { 1 } else { 2 }));
        assert_eq!(loader.link(request).is_err(), is_altered);
        loader.longest_step
    };
    assert_eq!(longest(32, false), longest(8, false));
    assert!(longest(32, true) <= longest(8, false));
}

#[test]
fn a_link_that_fails_gives_pages_back_as_fast_as_it_took_them() {
    let mut loader = Loader::new();
    let request = loader.place(&blank([32, 0, 0, 0]), NEAR, &[]);
    loader.write(NEAR, &[0; 8]);
    loader.start(request).unwrap();
    let mut counts = Vec::new();
    let outcome = loader.finish(|loader, _| {
        let is_taken = |page: &u64| loader.kind(NEAR + page * PAGE) != PageKind::Data;
        counts.push((0..32).filter(is_taken).count());
    });
    counts.push(0);
    counts.dedup();
    assert!(outcome.is_err() && counts.len() > 3);
    assert!(counts.iter().eq(counts.iter().rev()), "{counts:?}");
}

#[test]
fn no_head_is_read_from_a_manifest_that_is_too_short_for_one() {
    let mut loader = Loader::new();
    let address = Virtual(loader.place(&blank([1, 0, 0, 0]), NEAR, &[]).manifest);
    let read = |size| read_head(&loader.machine.memory, address, size).err();
    let damaged = Some(Cause::Damaged.into());
    assert_eq!([0, 271, 272].map(read), [damaged, damaged, None]);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn whatever_is_approved_is_linked_whole_or_leaves_nothing(
        records in prop::collection::vec((0..10_u8, 0..6_u8, 0..11_u16, 0..9_u32, 0..4200_u32, any::<i32>(), any::<u32>()), 0..3),
        split in 0..3_usize,
    ) {
        let record = |(kind, when, symbol, area, offset, addend, detail): (_, _, _, u32, u32, _, u32)| {
            Patch { kind, when, symbol, place: Place((area % 5) << 28 | offset & !(area / 5 * 3)), addend, detail: detail & 0x11_1f3f }
        };
        let mut patches: Vec<_> = records.into_iter().map(record).collect();
        let pointers = patches.split_off(split.min(patches.len()));
        let mut loader = Loader::new();
        let outcome = loader.load(&Manifest { patches, pointers, ..caller([1, 1, 1, 1]) }, NEAR, &[EXPORTS]);
        prop_assert_eq!(loader.machine.unseal(NEAR).is_ok(), outcome.is_ok());
        loader.assert_as_locked();
    }
}
