//! What the command does with the protected kernel.

mod approve;
mod config;
mod fit;
mod inputs;
mod install;
mod man_page;
mod pack;
mod patches;
mod run;
mod selftest;
mod uefi;
mod walk_through;

use super::*;

#[test]
fn kernel_build_gives_a_kernel_that_boots_and_a_tree_for_modules() {
    let output = Desk::new().run(
        r#"TMPDIR=/tmp xomvisor kernel build; test -e xomvisor-kernel/build/Module.symvers
        xomvisor run --kernel xomvisor-kernel/Image -- cat /sys/kernel/xomvisor/protections/sealed_kernel"#,
    );
    assert_eq!(output, "1\n");
}

/// It builds a third kernel.
#[test]
#[ignore = "needs --full"]
fn the_demo_shows_what_each_kernel_stops() {
    let table = Desk::new().run("TMPDIR=/tmp xomvisor demo");
    for row in [
        "overwrite a return address +kernel oops +kernel oops +caught by a signature",
        "replay one from another function +SUCCEEDED +SUCCEEDED +caught by a signature",
        "replay one within a function +SUCCEEDED +SUCCEEDED +SUCCEEDED",
        "fault a store, and alter a register +SUCCEEDED +SUCCEEDED +halted by EL2",
        "a bare address in an unlisted member +SUCCEEDED +caught by a type +caught by a signature",
        "a signed pointer of another type +SUCCEEDED +caught by a type +caught by a signature",
        "a forged table of operations +SUCCEEDED +caught by a type +caught by a signature",
        "the middle of a function +SUCCEEDED +caught by a type +caught by a signature",
        "a swap within one type +SUCCEEDED +SUCCEEDED +SUCCEEDED",
        "write kernel text by a new alias +SUCCEEDED +SUCCEEDED +refused at EL2",
        "a module that has gone +SUCCEEDED +SUCCEEDED +refused at EL2",
        "nobody approved +SUCCEEDED +SUCCEEDED +refused as unapproved",
    ] {
        assert_matches(&table, row);
    }
    let successes = table.lines().filter(|row| row.ends_with("SUCCEEDED")).count();
    assert_eq!(successes, 2, "{table}");
}
