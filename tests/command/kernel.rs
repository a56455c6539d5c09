//! `xomvisor kernel build`.

use super::*;

#[test]
fn an_unsupported_source_or_a_bad_fragment_is_refused_at_once() {
    let desk = Desk::new();
    desk.refuses("xomvisor kernel build --source tmp", "not the top of a Linux source tree");
    desk.write("tmp/Makefile", "VERSION = 6\nPATCHLEVEL = 6\n");
    desk.refuses(
        "xomvisor kernel build --source tmp",
        r"tmp: Linux 6\.6 cannot be protected, but 6\.12 and 7\.3 can",
    );
    desk.refuses("tar -cf old.tar tmp; XOMVISOR_CACHE=$PWD/cache xomvisor kernel build --source old.tar 2>&1 | tail -n 1 >&2; exit 2", r"old\.tar: Linux 6\.6 cannot");
    assert_matches(
        &desk.attempt("xomvisor kernel build --linux 6.6").errors,
        r"but 6\.12 and 7\.3 can",
    );
    desk.write("tmp/Makefile", "VERSION = 6\nPATCHLEVEL = 12\n");
    desk.refuses("cd tmp; xomvisor kernel build --source .", "inside the source tree");
    desk.refuses("echo NET=y > mine; xomvisor kernel build --config mine", "mine: line 1, `NET=y`");
    desk.refuses(
        "echo CONFIG_XOMVISOR=n > mine; xomvisor kernel build --config mine",
        "turns CONFIG_XOMVISOR off",
    );
    desk.refuses(
        "xomvisor kernel build --module-key mine",
        "mine is not an Ed25519 key in PEM form",
    );
    assert_eq!(desk.run("ls tmp"), "Makefile\n");
}
