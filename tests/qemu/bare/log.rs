//! The log, as the guest reads it.

use xomvisor_abi::call::Call;
use xomvisor_tests::Setup;

use super::*;

fn read_log(guest: &mut Bare) -> String {
    let words =
        (0..).step_by(8).map(|offset| guest.call("call_hvc", &[Call::ReadLog as u64, offset]).x[1]);
    let bytes = words.flat_map(u64::to_le_bytes).take_while(|byte| *byte != 0);
    String::from_utf8(bytes.collect()).unwrap()
}

#[test]
fn the_guest_reads_what_the_console_has_shown() {
    let mut guest = Bare::locked(Setup::bare());
    guest.call("load", &[symbol("setter")]).fault();
    let shown = guest.log().lines().filter(|line| line.starts_with("[xomvisor]"));
    let shown: String = shown.flat_map(|line| [line, "\n"]).collect();
    assert!(shown.contains("violation: read of the key setter"));
    assert_eq!(read_log(&mut guest), shown);
    assert_eq!(guest.call("call_hvc", &[Call::ReadLog as u64, u64::MAX]).x[..2], [0, 0]);
}
