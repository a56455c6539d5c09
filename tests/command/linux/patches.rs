//! `xomvisor kernel patches`, on a user's own tree.

use xomvisor::build::series::Series;
use xomvisor::build::source::{Origin, Source};

use super::*;

/// A desk whose `linux/` has as much of Debian's source as the patches touch.
fn with_small_tree() -> Desk {
    // The cache keeps the original of each file that has been changed, and an empty one for each that is new.
    let source =
        Source::prepare(&repository(""), &Origin::debian(Series::DEFAULT).unwrap()).unwrap();
    let desk = Desk::new();
    xomvisor::host::files::copy_all(&source.entry().path.join("originals"), &desk.path("linux"))
        .unwrap();
    drop(source);
    desk.run(r#"find linux -type f -empty -delete; cp "$OUT/build/source/Makefile" linux"#);
    desk
}

/// A script that applies the patches in a folder to `linux/`.
fn git_am(folder: &str) -> String {
    format!(
        r#"export HOME=$PWD; cd linux; git init --quiet
        git config user.name test; git config user.email test@example.invalid
        git add .; git commit --quiet --message Linux; git am --quiet ../{folder}/*.patch"#
    )
}

#[test]
fn a_tree_that_differs_near_a_hook_gets_patches_that_fit_it_exactly() {
    let desk = with_small_tree();
    desk.run(r"sed -i 's/^\tmark_readonly();$/\tmine();\n&/' linux/init/main.c");
    let ended = desk.attempt("xomvisor kernel patches --source linux");
    assert_eq!(ended.status, 0, "{ended:?}");
    assert_matches(&ended.errors, r"lockdown.patch fits init/main.c at line \d+ only with less");

    desk.run(&git_am("xomvisor-patches"));
    let hooked = desk.run("grep -B2 'xom_lockdown' linux/init/main.c");
    assert_eq!(hooked, "\tmine();\n\tmark_readonly();\n\txom_lockdown();\n");
    desk.refuses("xomvisor kernel patches --source linux", "has xomvisor's patches already");
}

#[test]
fn a_hook_that_has_no_place_or_two_stops_the_series() {
    let desk = with_small_tree();
    let errors = |edit: &str| {
        desk.run(&format!("rm -rf edited; cp -r linux edited; cd edited; {edit}"));
        let ended = desk.attempt("xomvisor kernel patches --source edited");
        assert_eq!(ended.status, 2, "{ended:?}");
        assert!(!desk.path("xomvisor-patches").exists());
        ended.errors
    };
    assert_matches(
        &errors("sed -i s/mark_readonly/mine/ init/main.c"),
        r"(?s)lockdown.patch does not fit .*init/main.c: it lacks these lines.*mark_readonly",
    );
    assert_matches(
        &errors("cat ../linux/fs/proc/kcore.c >> fs/proc/kcore.c"),
        "fs/proc/kcore.c: it has these lines more than once",
    );
    assert_matches(&errors("rm fs/pipe.c"), "it has no fs/pipe.c");
}

#[test]
fn the_users_git_has_no_say_in_the_patches() {
    let desk = with_small_tree();
    desk.write(".gitconfig", "[diff]\nnoprefix = true\ncontext = 1\n[commit]\ngpgsign = true\n");
    desk.run(
        r#"xomvisor kernel patches --source linux --out plain
        git init --quiet; export XOMVISOR_CACHE=$PWD/cache
        HOME=$PWD GIT_INDEX_FILE=$PWD/index GIT_AUTHOR_NAME=me xomvisor kernel patches --source linux --out mine
        diff --recursive plain mine; test ! -e index"#,
    );
}

#[test]
fn the_output_folder_can_be_written_again_but_must_hold_nothing_else() {
    let desk = with_small_tree();
    let command = "xomvisor kernel patches --source linux --out folder";
    desk.run(&format!("{command}; {command}; touch folder/0099-old.patch"));
    desk.refuses(command, "0099-old.patch is no part of this series");
    desk.refuses("xomvisor kernel patches --out linux/Makefile", "is a file");
}
