//! Sealing code after lockdown.

use xomvisor_abi::call::{Call, Status};
use xomvisor_tests::{LINEAR_MAP, Outcome, Setup, assert_matches};

use super::*;

fn seal(guest: &mut Bare, address: u64, size: u64) -> Outcome {
    guest.call("call_hvc", &[Call::SealCode as u64, address, size, 0, 0])
}

fn unseal(guest: &mut Bare, address: u64) -> i64 {
    guest.hvc(Call::Unseal as u32, &[address])
}

/// Maps two pages below three new tables, and returns their address and the entries on the way.
fn map_far(guest: &mut Bare) -> (u64, [u64; 4]) {
    let entries = [symbol("kernel_root") + 8 * 300, scratch(10), scratch(11), scratch(12)];
    for (entry, child) in entries.into_iter().zip([10, 11, 12]) {
        guest.store(entry, guest.physical(scratch(child)) | 3);
    }
    for page in [0, 1] {
        guest.store(scratch(12) + 8 * page, guest.physical(scratch(page)) | 0x703);
    }
    (LINEAR_MAP + (300 << 39), entries)
}

#[test]
fn code_executes_only_while_sealed_and_is_writable_only_while_not() {
    let mut guest = Bare::locked(Setup::bare());
    let (code, entries) = map_far(&mut guest);
    let data = code + 4096;
    let mut pool = Vec::new();
    for _ in 0..2 {
        guest.write_code(code, &[ANSWER, RET]);
        assert_eq!(guest.call_at(code, &[]).fault().esr, FETCH_DENIED);
        assert_eq!(seal(&mut guest, code, 4096).value(), 0);
        assert_eq!(guest.hvc(Call::SealData as u32, &[data, 4096, code]), 0);
        guest.on_each_cpu(|guest| {
            assert_eq!(guest.call_at(code, &[]).value(), 42);
            assert_eq!(guest.call_at(data, &[]).fault().esr, FETCH_DENIED);
            assert_eq!(
                guest.call_at(scratch(0), &[]).fault().esr,
                FETCH_DENIED,
                "only where it was sealed"
            );
            for place in
                [code, data, scratch(0), scratch(1), scratch(12) + 8].into_iter().chain(entries)
            {
                assert_eq!(guest.call("store", &[place, 0]).abort(), (WRITE_DENIED, place));
            }
        });
        assert_eq!(
            unseal(&mut guest, data),
            Status::NotSealed as i64,
            "constants go only with their code"
        );
        assert_eq!(
            (unseal(&mut guest, code), unseal(&mut guest, code)),
            (0, Status::NotSealed as i64)
        );
        let exits = guest.query(Query::ExitsAbort);
        [data, scratch(10) + 8, scratch(11) + 8, scratch(12) + 16]
            .into_iter()
            .for_each(|place| guest.store(place, 0));
        assert_eq!(guest.query(Query::ExitsAbort), exits, "the tables are the guest's again");
        pool.push(guest.query(Query::PoolUsed));
    }
    assert_eq!(pool[0], pool[1]);
}

#[test]
fn each_forbidden_instruction_is_named_and_its_pages_are_given_back() {
    let mut guest = Bare::locked(Setup::bare());
    let forbidden = [
        (READ_KEY, "mrs x0, APIBKeyLo_EL1"),
        (0xd518_2101, "msr APIAKeyLo_EL1, x1"),
        (0xd518_1000, "msr SCTLR_EL1, x0"),
        (0xd518_c000, "msr VBAR_EL1, x0"),
        (0xd510_0240, "msr MDSCR_EL1, x0"),
    ];
    for (word, text) in forbidden {
        let place = scratch(2) - 4;
        guest.write_code(place, &[word]);
        assert_eq!(seal(&mut guest, scratch(0), 8192).x[..2], [Status::Rejected as u64, place]);
        assert_matches(
            guest.log(),
            &format!("module refused: forbidden instruction `{text}` at {place:#x}"),
        );
        guest.write_code(scratch(0), &[RET]);
        assert_eq!(guest.call_at(scratch(0), &[]).fault().esr, FETCH_DENIED);
    }
}

#[test]
fn only_plain_ram_at_a_kernel_address_can_be_sealed_and_only_modules_unsealed() {
    let mut guest = Bare::smp(Setup::bare());
    assert_eq!(seal(&mut guest, scratch(0), 4096).value(), Status::NotSealed as u64);
    assert_eq!(guest.lock_down(), 0);
    let hypervisor = guest.summary_address("kept from the guest at");
    let special = ["setter", "text_start", "constant_page", "kernel_root"]
        .map(|name| guest.physical(symbol(name)));
    for physical in special.into_iter().chain([hypervisor, 0x0900_0000]) {
        let alias = guest.map(0, physical, false);
        assert_eq!(seal(&mut guest, alias, 4096).value(), Status::Invalid as u64);
    }
    let twice = guest.map(0, guest.physical(scratch(0)), false);
    guest.map(1, guest.physical(scratch(0)), false);
    let block = LINEAR_MAP + guest.physical(scratch(0));
    for (address, size) in [
        (twice, 8192),
        (block, 4096),
        (guest.physical(scratch(0)), 4096),
        (symbol("text_start"), 4096),
        (scratch(0) + 4, 4096),
        (scratch(0), 0),
        (scratch(0), 1 << 20),
        (!0xfff, 8192),
    ] {
        assert_eq!(seal(&mut guest, address, size).value(), Status::Invalid as u64, "{address:#x}");
    }
    assert_eq!(
        guest.hvc(Call::SealData as u32, &[scratch(0), 4096, symbol("text_start")]),
        Status::Invalid as i64
    );
    assert_eq!(unseal(&mut guest, symbol("text_start")), Status::NotSealed as i64);
    guest.store(scratch(0), 0);
    assert_eq!(guest.call("store", &[symbol("text_start"), 0]).fault().esr, WRITE_DENIED);
}

#[test]
fn a_modules_static_key_follows_the_table_as_it_was_when_sealed() {
    let mut guest = Bare::locked(Setup::bare());
    let (code, entry) = (scratch(0), scratch(1));
    guest.write_code(code, &[ANSWER, NOP, 0xd280_0000, RET, NOP, RET]);
    let describe = |site: u64, target: u64| {
        site.wrapping_sub(entry) & 0xffff_ffff | target.wrapping_sub(entry + 4) << 32
    };
    guest.store(entry, describe(code + 4, code + 12));
    assert_eq!(guest.hvc(Call::SealCode as u32, &[code, 4096, entry, 1]), 0);
    guest.store(entry, describe(code + 16, code));
    for (on, result) in [(1, 42), (0, 0)] {
        assert_eq!(
            (guest.hvc(Call::SetBranch as u32, &[entry, on]), guest.call_at(code, &[]).value()),
            (0, result)
        );
        assert_eq!(guest.call("load32", &[code + 16]).value(), u64::from(NOP));
    }
}

#[test]
fn deny_forbids_all_new_code() {
    let mut guest = Bare::locked(Setup::bare().config("modules = \"deny\";"));
    guest.write_code(scratch(0), &[RET]);
    assert_eq!(guest.query(Query::ModulesDenied), 1);
    assert_eq!(seal(&mut guest, scratch(0), 4096).value(), Status::Denied as u64);
    assert_eq!(guest.call_at(scratch(0), &[]).fault().esr, FETCH_DENIED);
}

/// Has CPU 1 swap a key read in and out of a page while `check` passes judgement on it. Returns how
/// often the page was passed, and whether it then held the key read, which ends the race.
fn race(guest: &mut Bare, check: impl Fn(&mut Bare) -> bool) -> (u32, bool) {
    let (place, stop) = (scratch(0), scratch(1));
    let (mut passed, mut escaped) = (0, false);
    for _ in 0..200 {
        guest.store(stop, 0);
        guest.begin(1, "alternate", &[place, READ_KEY.into(), NOP.into(), stop]);
        if check(guest) {
            passed += 1;
            escaped = (0..8).any(|_| guest.call("load32", &[place]).value() == u64::from(READ_KEY));
        }
        guest.store(stop, 1);
        guest.join(1);
        unseal(guest, place);
        if escaped {
            break;
        }
    }
    (passed, escaped)
}

#[test]
fn a_second_cpu_cannot_slip_an_instruction_past_verification() {
    let mut guest = Bare::locked(Setup::bare().config("log-level = \"error\";"));
    let (passed, escaped) = race(&mut guest, |guest| seal(guest, scratch(0), 4096).value() == 0);
    assert!(passed > 0 && !escaped, "passed {passed} times");

    // The control: the same verifier, without write protection first.
    let verify = |guest: &mut Bare| {
        xomvisor_policy::verify::Guarded::decode(guest.call("load32", &[scratch(0)]).value() as u32)
            .is_none()
    };
    assert!(race(&mut guest, verify).1);
}
