//! Finding keys, from outside the machine.

use memchr::memmem;
use xomvisor_abi::setter;

use crate::Vm;

/// Decodes the immediates of the setter, as only an observer outside the machine can.
pub fn key_halves(vm: &Vm) -> Vec<u64> {
    let page = vm.read_physical(vm.setter_address(), 4096);
    let immediate = |index: usize| {
        u64::from(u32::from_le_bytes(page.as_chunks().0[index]) >> setter::IMMEDIATE_SHIFT & 0xffff)
    };
    let half = |half| {
        (0..4)
            .map(|quarter| immediate(setter::immediate_index(half, quarter)) << (16 * quarter))
            .sum()
    };
    (0..vm.descriptor().key_halves()).map(half).collect()
}

/// Whether the setter holds any bit of a key.
pub fn has_keys(vm: &Vm) -> bool {
    key_halves(vm).iter().any(|half| *half != 0)
}

/// How often a 64-bit secret occurs, at any alignment and in either byte order, or with the bytes
/// of each half reversed as SHA-256 holds them.
pub fn occurrences(ram: &[u8], secret: u64) -> usize {
    let forms = [secret, secret.swap_bytes(), secret.swap_bytes().rotate_left(32)];
    forms.iter().map(|form| memmem::find_iter(ram, &form.to_le_bytes()).count()).sum()
}
