//! A module's manifest, as EL2 reads it: once as it is, and once signed, so that all of it is reached.

#![no_main]

#[path = "../module-linker/tests/linking/loader.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod loader;
#[path = "../memory/tests/sealing/machine.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod machine;

use xomvisor_abi::manifest::Head;
use xomvisor_approve::assemble;

use self::loader::{EXPORTS, Loader, NEAR};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut loader = Loader::new();
    link(&mut loader, bytes);
    if let Some((head, body)) = bytes.split_at_checked(size_of::<Head>()) {
        let head = Head { kernel: loader.trust.kernel, ..bytemuck::pod_read_unaligned(head) };
        let signed = assemble(head, body.to_vec(), &[], &loader.key);
        link(&mut loader, &signed);
    }
});

/// Each sealed area has one page of zeros.
fn link(loader: &mut Loader, manifest: &[u8]) {
    let images = vec![vec![0; 4096]; 4];
    let request = loader.place_bytes(manifest, &images, NEAR, &[EXPORTS, EXPORTS + 24, 0]);
    let outcome = loader.link(request).map_err(|error| error.to_string());
    assert_eq!(loader.machine.unseal(NEAR).is_ok(), outcome.is_ok());
    assert_eq!(loader.machine.table_counts(), machine::Machine::locked().table_counts());
}
