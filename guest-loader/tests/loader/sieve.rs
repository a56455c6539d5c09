use xomvisor_guest_loader::sieve::{OP0_BITS, TOP_BYTE, WATCHED_CRN};
use xomvisor_policy::verify::Guarded;

#[test]
fn the_sieve_holds_back_every_guarded_instruction_and_watches_no_crn_in_vain() {
    // The verifier looks only at system instructions, and not at their last five bits.
    let words = (0xd400_0000..0xd700_0000_u32).step_by(32);
    let mut needed = [0; 16];
    for word in words.filter(|word| Guarded::decode(*word).is_some()) {
        let [_, second, third, last] = word.to_le_bytes();
        assert!(last == TOP_BYTE && third & OP0_BITS != 0, "{word:#x}");
        needed[usize::from(second >> 4)] = 0xff;
    }
    assert_eq!(needed, WATCHED_CRN);
}
