//! The series that `xomvisor kernel patches` writes. `tests/long/` builds and boots it.

use xomvisor::approve::REVISION_FILE;
use xomvisor::build::series::Series;
use xomvisor::host::files;
use xomvisor_tests::{PatchedLinux, built};

#[test]
fn git_am_makes_of_debians_source_the_very_tree_that_kernel_build_builds() {
    let ours = built("build/source/");
    let theirs = PatchedLinux::only_changed_files(Series::of(&ours).unwrap());

    let mut changed = files::list(&theirs.tree()).unwrap();
    changed.retain(|name| !name.starts_with(".git"));
    // The cache has a file there for each that `kernel build` has changed or added.
    assert_eq!(changed, files::list(&ours.join("../originals")).unwrap());
    assert!(changed.contains(&REVISION_FILE.into()));
    for name in changed {
        let [built, patched] = [&ours, &theirs.tree()].map(|it| files::read(&it.join(&name)));
        assert!(built.unwrap() == patched.unwrap(), "{} differs", name.display());
    }

    for patch in theirs.patches() {
        let text = files::read_text(&patch).unwrap();
        let (mail, _) = text.split_once("\n---\n").unwrap();
        let name = patch.display();
        assert!(mail.contains("\n\n"), "{name} does not say why");
        assert!(!mail.contains("fixup!"), "{name} names no patch to be folded into");
    }
}
