//! What the wrapper's notes let `xomvisor check` find.

use super::*;

const COMPILE: &[&str] =
    &["xomvisor", "cc", "--branches", "clang-22", "--target=aarch64-linux-gnu", "-w", "-O2", "-c"];
const RULES: &str = "moved-member|wrong-type|no-target";

/// The line and the rule of each such finding in some objects.
fn reported(folder: &Folder, objects: &[&str]) -> Vec<(usize, String)> {
    let report = text(&folder.attempt(&[&["xomvisor", "check"], objects]).stdout);
    let pattern = Regex::new(&format!(r": ({RULES}): \S+\.c:(\d+): ")).unwrap();
    let mut found: Vec<_> =
        pattern.captures_iter(&report).map(|it| (it[2].parse().unwrap(), it[1].into())).collect();
    found.sort();
    found
}

#[test]
fn each_hazard_is_reported_with_its_line_and_nothing_harmless_is() {
    let (folder, source) = (Folder::new(), own("hazards.c"));
    let mark = Regex::new(&format!(r"/\* ({RULES}) \*/$")).unwrap();
    let lines = std::fs::read_to_string(&source).unwrap();
    let marked: Vec<_> = (1..)
        .zip(lines.lines())
        .filter_map(|(number, line)| Some((number, mark.captures(line)?[1].to_owned())))
        .collect();
    for level in ["-g0", "-g"] {
        folder.run(&[COMPILE, &[level, &source]]);
        assert_eq!(reported(&folder, &["hazards.o"]), marked);
    }
}

#[test]
fn a_call_is_judged_by_what_the_other_files_store() {
    let folder = Folder::new();
    folder
        .write("calls.c", "extern void *hook;\nint call(void) { return ((int (*)(int))hook)(1); }");
    folder.write("wrong.c", "long zero(void);\nvoid *hook = zero;");
    folder.write("right.c", "extern void *hook;\nint one(int);\nvoid set(void) { hook = one; }");
    folder.run(&[COMPILE, &["calls.c", "wrong.c", "right.c"]]);
    assert_eq!(reported(&folder, &["calls.o"]), []);
    assert_eq!(reported(&folder, &["calls.o", "wrong.o"]), [(2, "no-target".into())]);
    assert_eq!(reported(&folder, &["calls.o", "wrong.o", "right.o"]), []);
}

#[test]
fn debug_information_is_there_only_if_asked_for_and_has_no_signed_type() {
    let (folder, source) = (Folder::new(), own("hazards.c"));
    let [without, with] = ["-g0", "-g"].map(|level| {
        folder.run(&[COMPILE, &[level, &source]]);
        folder.run(&[&["llvm-dwarfdump-22", "hazards.o"]])
    });
    assert!(!without.contains("DW_TAG_") && !with.contains("ptrauth"));
    assert_matches(&with, r#"\("operations"\)\s+DW_AT_type\s+\(\w+ "const operations \*"\)"#);
}
