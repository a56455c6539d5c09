//! The series that `xomvisor kernel patches` writes. `tests/long/` builds and boots it.

use std::process::Command;

use xomvisor::approve::REVISION_FILE;
use xomvisor::build::series::Series;
use xomvisor::host::files;
use xomvisor::host::process::Run;
use xomvisor_tests::{PatchedLinux, built};

#[test]
fn git_am_makes_of_debians_source_the_very_tree_that_kernel_build_builds() {
    let ours = built("build/source/");
    let theirs = PatchedLinux::new(Series::of(&ours).unwrap());

    assert!(theirs.tree().join(REVISION_FILE).exists());
    let mut diff = Command::new("diff");
    diff.args(["--recursive", "--brief", "--no-dereference", "--exclude=.git"]);
    diff.arg(ours).arg(theirs.tree()).read().unwrap();

    for patch in theirs.patches() {
        let text = files::read_text(&patch).unwrap();
        let (mail, _) = text.split_once("\n---\n").unwrap();
        let name = patch.display();
        assert!(mail.contains("\n\n"), "{name} does not say why");
        assert!(!mail.contains("fixup!"), "{name} names no patch to be folded into");
    }
}
