//! A CPU whose EL2 works only with VHE. `cargo xtask test --full` runs every bare-metal test on one too.

use xomvisor_tests::{LINEAR_MAP, Setup};

use super::*;

#[test]
fn the_guests_registers_are_its_own_and_stay_locked() {
    let mut guest = Bare::locked(Setup::bare().with_vhe());
    assert!(guest.log().contains("EL2 runs with VHE"));
    guest.on_each_cpu(|guest| {
        assert_eq!(
            guest.call("load", &[symbol("setter")]).abort(),
            (READ_DENIED, symbol("setter"))
        );
        let own = LINEAR_MAP + guest.summary_address("kept from the guest at");
        assert_eq!(guest.call("load", &[own]).abort(), (READ_DENIED, own));

        // A new ASID takes the short path, and another table is refused.
        let root = guest.get("ttbr1_el1");
        guest.call("set_ttbr1_el1", &[root | 5 << 48]).value();
        assert_eq!(guest.get("ttbr1_el1"), root | 5 << 48);
        assert_eq!(guest.call("set_ttbr1_el1", &[root + 4096]).fault().esr, UNDEFINED);
    });
}
