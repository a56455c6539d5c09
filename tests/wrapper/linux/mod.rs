//! What needs the kernel's build tree or its compiler, such as Linux's copy of dtc beside a plain build.

mod scanner;

use std::path::PathBuf;

use super::*;

fn linux() -> PathBuf {
    built("build/source")
}

/// Builds the device tree compiler, and has it compile and print a real board's tree.
fn dtc_output(folder: &Folder, compile: &[&[&str]]) -> String {
    let (source, generated) = (linux().join("scripts/dtc"), built("build/scripts/dtc"));
    let names =
        ["checks", "data", "dtc", "flattree", "fstree", "livetree", "srcpos", "treesource", "util"];
    let files = names
        .iter()
        .map(|name| source.join(format!("{name}.c")))
        .chain(["dtc-lexer.lex.c", "dtc-parser.tab.c"].map(|name| generated.join(name)));
    let includes = [&source, &source.join("libfdt"), &generated]
        .map(|folder| format!("-I{}", folder.display()));
    let arguments: Vec<_> = files.map(|file| file.display().to_string()).chain(includes).collect();
    folder.run(
        &[
            compile,
            &[
                &arguments.iter().map(String::as_str).collect::<Vec<_>>(),
                &["-DNO_YAML", "-static", "-w"],
            ],
        ]
        .concat(),
    );

    let board = linux().join("arch/arm64/boot/dts/apm/apm-mustang.dts").display().to_string();
    folder.execute(PAUTH, &["-q", "-O", "dtb", "-o", "board.dtb", &board]);
    folder.execute(PAUTH, &["-q", "-s", "-I", "dtb", "board.dtb"])
}

fn assert_dtc_is_unchanged(compiler: &[&str], levels: &[&str]) {
    let folder = Folder::new();
    let expected = dtc_output(&folder, &[compiler, &["-O0"]]);
    assert!(expected.lines().count() > 500);
    for level in levels {
        assert_eq!(
            dtc_output(&folder, &[&["xomvisor", "cc"], compiler, &[level]]),
            expected,
            "{level}"
        );
        let signings =
            memchr::memmem::find_iter(&folder.read("a.out"), &0xdac1_061e_u32.to_le_bytes())
                .count();
        assert!(signings > 100, "{signings} at {level}");
    }
}

#[test]
fn dtc_built_with_clang_gives_the_same_results() {
    assert_dtc_is_unchanged(CLANG, &["-O0", "-O2", "-Oz"]);
}

#[test]
fn dtc_built_with_gcc_gives_the_same_results() {
    assert_dtc_is_unchanged(GCC, &["-O1", "-O3", "-Os"]);
}

const SIGNING: &[&str] =
    &["xomvisor", "cc", "--branches", "clang-22", "--target=aarch64-linux-gnu"];

#[test]
fn awkward_code_with_signed_branches_passes_the_audit_at_every_level() {
    let folder = Folder::new();
    for flags in [&["-O0", "-g"][..], &["-O2", "-mbranch-protection=standard"], &["-Oz", "-g"]] {
        folder.run(&[SIGNING, flags, &["-fno-PIE", "-Wall", "-Werror", "-c", &own("awkward.c")]]);
        assert_eq!(folder.findings("awkward.o"), [""; 0], "{flags:?}");
        assert!(Binary::parse(&folder.read("awkward.o")).unwrap().has_signed_branches());
    }
}

#[test]
fn a_call_that_has_no_type_is_an_error_that_names_its_function() {
    let folder = Folder::new();
    folder.write(
        "a.c",
        "__attribute__((no_sanitize(\"kcfi\"))) int exempt(int (*g)(void)) { return g(); }",
    );
    let output = folder.attempt(&[SIGNING, &["-c", "a.c"]]);
    assert_matches(&text(&output.stderr), "in exempt: a call through a pointer has no type");
    assert!(output.status.code() == Some(2) && !folder.0.path().join("a.o").exists());
}
