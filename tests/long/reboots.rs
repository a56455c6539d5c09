//! Keys across reboots.

use xomvisor_abi::setter;
use xomvisor_tests::{Linux, Setup, key_halves, occurrences};

const RAM_MIB: u64 = 256;

#[test]
fn twenty_reboots_each_give_new_keys_and_leave_nothing_of_the_old() {
    let mut linux = Linux::boot(Setup::linux().without_test_key().with(|machine| {
        machine.memory = RAM_MIB;
        machine.extra.retain(|flag| flag != "-no-reboot");
    }));
    let mut earlier = Vec::new();
    for _ in 0..20 {
        linux.run("./user-keys");
        linux.assert_clean();
        let old = key_halves(&linux);
        // Each half as the setter holds it, in four instructions.
        let code = linux.read_physical(linux.setter_address(), 4096);
        let old_code: Vec<_> = (0..old.len())
            .map(|half| &code[4 * setter::immediate_index(half, 0)..][..16])
            .collect();
        earlier.extend(old.clone());
        linux.send("reboot -f");
        linux.console().await_shell().unwrap();

        assert!(key_halves(&linux).iter().all(|half| !earlier.contains(half)));
        let ram = linux.read_physical(0x4000_0000, RAM_MIB << 20);
        assert!(old.iter().all(|half| occurrences(&ram, *half) == 0));
        assert!(old_code.iter().all(|code| memchr::memmem::find(&ram, code).is_none()));
    }
}
