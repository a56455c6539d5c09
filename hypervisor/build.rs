//! Links the hypervisor as a position-independent executable with no dynamic linker.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../linker/hypervisor.ld");
    println!("cargo::rerun-if-changed={script}");
    for argument in ["-T", script, "-pie", "--no-dynamic-linker", "-znotext", "-znorelro"] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}
