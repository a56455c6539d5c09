//! `xomvisor check` on every board that Debian's newest kernel knows.

use serde_json::Value;
use xomvisor::host::debian::{self, Archive};
use xomvisor::host::files;
use xomvisor_tests::xomvisor;

#[test]
fn every_tree_of_debians_gets_a_clear_verdict() {
    let root = debian::unpack(Archive::NewestArm64, "trees", &["linux-base-arm64"], true).unwrap();
    let trees = files::list(&root).unwrap().into_iter().map(|file| root.join(file));
    let trees: Vec<_> = trees.filter(|file| file.extension() == Some("dtb".as_ref())).collect();
    let names = trees.iter().map(|file| file.to_str().unwrap());
    let (status, report, errors) =
        xomvisor(&Vec::from_iter(["check", "--json"].into_iter().chain(names)));
    assert_eq!((status, &*errors), (1, ""));

    let report: Value = serde_json::from_str(&report).unwrap();
    let boards = Vec::from_iter(report["files"].as_array().unwrap().iter().map(|it| &it["board"]));
    for board in &boards {
        assert_eq!(board["boots"].as_bool(), Some(board["refusal"].is_null()), "{board}");
        let has_advice = !board["advice"].as_array().unwrap().is_empty();
        assert!(has_advice || !board["console"].is_null(), "{board}");
    }
    let with_console = boards.iter().filter(|board| !board["console"].is_null()).count();
    assert!(
        boards.len() == trees.len() && boards.len() >= 1700 && with_console >= 850,
        "{with_console}"
    );
}
