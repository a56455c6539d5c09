//! Links the guest with its script.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../linker/test-guest.ld");
    println!("cargo::rerun-if-changed={script}");
    println!("cargo::rustc-link-arg-bins=-T{script}");
}
