//! Approved modules, with a guest that makes the calls in any way that it likes.

use std::sync::LazyLock;

use xomvisor::approve::{Key, Manifest};
use xomvisor_abi::call::{Call, Cause, Modules, Status};
use xomvisor_abi::descriptor::{self, FLAG_APPROVER};
use xomvisor_abi::manifest::{Area, FIRST_IMPORT, Head, Kind, Patch, Place, Request, Table};
use xomvisor_tests::{Setup, assert_matches};

use super::*;

static KEY: LazyLock<Key> = LazyLock::new(|| Key::generate().unwrap());
const CONSTANTS: u32 = (Area::Rodata as u32) << Place::OFFSET_BITS;

/// Makes the guest a kernel that approves modules.
pub fn approving(setup: Setup) -> Setup {
    setup.edit_kernel(|image| {
        image[descriptor::OFFSET + 16] |= FLAG_APPROVER as u8;
        let approver = (symbol("approver") - symbol("image_start")) as usize;
        image[approver..][..32].copy_from_slice(&KEY.public());
    })
}

/// A module whose two pages are zeros until they are linked. Its code goes on to the guest's `load`. It has
/// a static branch after that, an exception table, and a pointer.
pub fn manifest() -> Vec<u8> {
    let patch = |kind: Kind, place, symbol: usize, addend: u32, detail| Patch {
        kind: kind as u8,
        symbol: symbol as u16,
        place: Place(place),
        addend: addend.cast_signed(),
        detail,
        ..Patch::default()
    };
    let word = |place, word| patch(Kind::Absolute, place, Area::Nowhere as usize, word, 32 << 8);
    let manifest = Manifest {
        images: [4096, 4096, 0, 0].map(|size| vec![0; size]),
        imports: vec![(b"load".into(), false)],
        fixups: Table { offset: 12, size: 12 },
        patches: vec![
            word(0, 0x1400_0000),
            patch(Kind::Call, 0, FIRST_IMPORT, 0, 16),
            word(4, NOP),
            patch(Kind::Jump, 4, Area::Data as usize, 0, 0),
            patch(Kind::Relative, CONSTANTS | 12, Area::Text as usize, 0, 32 << 8),
            patch(Kind::Relative, CONSTANTS | 24, Area::Text as usize, 0, 32 << 8),
        ],
        pointers: vec![patch(Kind::Code, CONSTANTS, Area::Text as usize, 0, 0x77)],
        ..Manifest::default()
    };
    manifest.sign(&KEY, [0; 32])
}

pub fn store_all(guest: &mut Bare, address: u64, bytes: &[u8]) {
    for (word, address) in bytes.as_chunks().0.iter().zip((address..).step_by(8)) {
        guest.store(address, u64::from_le_bytes(*word));
    }
}

/// Puts the module in the first two scratch pages, and its import, request and manifest in the next three.
fn boot(config: &str) -> Bare {
    let (mut guest, manifest) = (Bare::locked(approving(Setup::bare()).config(config)), manifest());
    let mut request = Request {
        manifest: scratch(4),
        size: manifest.len() as u64,
        imports: scratch(2),
        ..Request::default()
    };
    request.areas[..2].copy_from_slice(&[scratch(0), scratch(1)]);
    guest.store(scratch(2), symbol("exports"));
    store_all(&mut guest, scratch(3), bytemuck::bytes_of(&request));
    store_all(&mut guest, scratch(4), &manifest);
    guest
}

/// Returns x0 and x1 of the last call. `meddle` acts before each step.
fn link(guest: &mut Bare, mut meddle: impl FnMut(&mut Bare, usize)) -> (i64, u64) {
    let mut outcome = guest.call("call_hvc", &[Call::LinkModule as u64, scratch(3)]);
    for step in 0.. {
        match outcome.value() as i64 {
            status if status < 0 || status == 0 && step != 0 => break,
            status if status == Status::SignCode as i64 => {
                assert_eq!(outcome.x[1..], [scratch(0), 0x77, 0])
            }
            _ => {}
        }
        meddle(guest, step);
        outcome = guest.call("call_hvc", &[Call::LinkStep as u64, 0x1234 << 48]);
    }
    (outcome.value() as i64, outcome.x[1])
}

fn refused(cause: Cause) -> (i64, u64) {
    (Status::Unapproved as i64, cause as u64)
}

#[test]
fn an_approved_module_runs_and_its_constants_are_sealed_unasked() {
    let mut guest = boot("");
    let pool = guest.query(Query::PoolUsed);
    assert_eq!(link(&mut guest, |_, _| {}), (0, 0));
    guest.on_each_cpu(|guest| {
        let pointer = guest.call_at(scratch(0), &[scratch(1)]).value();
        assert_eq!(pointer, scratch(0) << 16 >> 16 | 0x12b4 << 48);
        for page in [scratch(0), scratch(1)] {
            assert_eq!(guest.call("store", &[page, 0]).abort(), (WRITE_DENIED, page));
        }
    });
    assert_eq!(guest.hvc(Call::Unseal as u32, &[scratch(0)]), 0);
    assert_eq!(guest.query(Query::PoolUsed), pool);
}

#[test]
fn the_kernels_own_key_approves_nothing_once_it_is_revoked() {
    let own = xomvisor::approve::hex(&KEY.public());
    for (revoked, outcome) in [(own, refused(Cause::Key)), ("00".repeat(32), (0, 0))] {
        let mut guest = boot(&format!("revoked-keys = [{revoked}];"));
        assert_eq!(link(&mut guest, |_, _| {}), outcome);
    }
}

#[test]
fn code_that_is_not_approved_is_sealed_only_under_verify() {
    for (config, rule, status) in [
        ("", Modules::Approved, Status::Denied),
        ("modules = \"verify\";", Modules::Verify, Status::Ok),
    ] {
        let mut guest = boot(config);
        guest.write_code(scratch(8), &[ANSWER, RET]);
        assert_eq!(guest.query(Query::Modules), rule as u64);
        assert_eq!(guest.hvc(Call::SealCode as u32, &[scratch(8), 4096, 0, 0]), status as i64);
        assert_eq!(guest.call_at(scratch(8), &[]).exception.is_none(), status == Status::Ok);
    }
}

#[test]
fn a_change_to_the_code_the_manifest_or_an_import_stops_the_link_and_changes_no_permission() {
    let body = scratch(4) + size_of::<Head>() as u64;
    for (address, cause) in [
        (scratch(0) + 64, Cause::Altered),
        (scratch(1), Cause::Altered),
        (body + 88, Cause::Altered),
        (scratch(2), Cause::Import),
    ] {
        let mut guest = boot("");
        let pool = guest.query(Query::PoolUsed);
        let outcome = link(&mut guest, |guest, step| {
            if step == 0 {
                guest.cpu = 1;
                guest.store(address, scratch(2));
                guest.cpu = 0;
            }
        });
        assert_eq!((outcome, guest.query(Query::PoolUsed)), (refused(cause), pool));
        assert_matches(guest.log(), "module refused: ");
        guest.write_code(scratch(0), &[RET]);
        assert_eq!(guest.call_at(scratch(0), &[]).fault().esr, FETCH_DENIED);
    }
}

#[test]
fn only_its_exception_table_passes_for_one() {
    let read = |guest: &mut Bare| {
        [12, 16, 24].map(|offset| guest.hvc(Call::ReadSealed as u32, &[scratch(1) + offset]) == 0)
    };
    let mut guest = boot("");
    link(&mut guest, |_, _| {});
    assert_eq!(read(&mut guest), [true, false, false]);

    let mut control = boot("modules = \"verify\";");
    assert_eq!(read(&mut control), [false; 3], "nothing is sealed yet");
    control.hvc(Call::SealCode as u32, &[scratch(0), 4096, 0, 0]);
    control.hvc(Call::SealData as u32, &[scratch(1), 4096, scratch(0)]);
    assert_eq!(read(&mut control), [true; 3]);
}

#[test]
fn a_jump_table_entry_that_was_not_approved_is_a_violation() {
    let (mut guest, entry) = (boot(""), scratch(5));
    link(&mut guest, |_, _| {});
    for (target, status) in [(scratch(0) + 8, Status::Invalid), (scratch(0), Status::Ok)] {
        guest.store(
            entry,
            (scratch(0) + 4).wrapping_sub(entry) & 0xffff_ffff
                | target.wrapping_sub(entry + 4) << 32,
        );
        assert_eq!(guest.hvc(Call::SetBranch as u32, &[entry, 1]), status as i64);
        assert_eq!(guest.query(Query::Violations), 1);
    }
    assert_eq!(guest.call("load32", &[scratch(0) + 4]).value(), 0x17ff_ffff);
}

#[test]
fn once_loading_is_closed_not_even_an_approved_module_links() {
    let mut guest = boot("");
    assert_eq!(guest.hvc(Call::CloseModules as u32, &[]), 0);
    assert_eq!(
        [Query::Modules, Query::ModulesDenied].map(|item| guest.query(item)),
        [Modules::Deny as u64, 1]
    );
    assert_eq!(link(&mut guest, |_, _| {}), (Status::Denied as i64, 0));
}

#[test]
fn a_kernel_without_a_key_keeps_verify_and_cannot_be_asked_for_approval() {
    let mut guest = Bare::locked(Setup::bare());
    assert_eq!(guest.query(Query::Modules), Modules::Verify as u64);
    assert_matches(guest.log(), "modules: verify");
    let refusal = Setup::bare().config("modules = \"approved\";").refusal();
    assert_matches(&refusal, "the kernel has no key for that");
}
