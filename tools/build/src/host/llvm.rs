//! LLVM's tools, whichever version the host has and whatever it calls them.

use std::cmp::Reverse;
use std::env;
use std::process::Command;
use std::sync::OnceLock;

use super::process::{self, Run};

/// The version that the tests use. It is taken before any other.
const TESTED: u32 = 22;

/// What a kernel asks of Clang. The wrapper also reads its IR, which had a different form before 22.
const PROBE: &str = "_Static_assert(__clang_major__ >= 22, \"\");\n\
    void (*__ptrauth(0, 1, 1) bound)(void);\n\
    void call(void) { bound(); }\n";
const PROBE_FLAGS: &str = "--target=aarch64-linux-gnu -march=armv8.3-a -Xclang -fptrauth-calls \
    -Xclang -fptrauth-intrinsics -Xclang -fptrauth-indirect-gotos -S -o - -x c";

/// What Kbuild runs beside Clang.
const BINARY_TOOLS: [&str; 6] =
    ["ld.lld", "llvm-ar", "llvm-nm", "llvm-objcopy", "llvm-readelf", "llvm-strip"];

/// One version's tools, for Kbuild.
#[derive(Debug)]
pub struct Llvm {
    /// The compiler.
    pub clang: String,
    /// What tells Kbuild to use them.
    pub make_argument: String,
}

impl Llvm {
    /// A whole set whose Clang can sign every function pointer.
    pub fn find() -> Option<&'static Self> {
        static FOUND: OnceLock<Llvm> = OnceLock::new();
        // A failure is not remembered, since the tools may be installed next.
        if let Some(found) = FOUND.get() {
            return Some(found);
        }
        let suffix = suffixes("clang").into_iter().find(|suffix| is_fit(suffix))?;
        Some(FOUND.get_or_init(|| Self::with_suffix(&suffix)))
    }

    /// That set, or else the one to install, so that an error names it.
    pub fn for_kernels() -> &'static Self {
        static WANTED: OnceLock<Llvm> = OnceLock::new();
        Self::find()
            .unwrap_or_else(|| WANTED.get_or_init(|| Self::with_suffix(&format!("-{TESTED}"))))
    }

    fn with_suffix(suffix: &str) -> Self {
        let choice = if suffix.is_empty() { "1" } else { suffix };
        Self { clang: format!("clang{suffix}"), make_argument: format!("LLVM={choice}") }
    }
}

fn is_fit(suffix: &str) -> bool {
    let compile = || -> anyhow::Result<String> {
        let probe = tempfile::NamedTempFile::new()?;
        std::fs::write(&probe, PROBE)?;
        Command::new(format!("clang{suffix}")).args(PROBE_FLAGS.split(' ')).arg(probe.path()).read()
    };
    BINARY_TOOLS.iter().all(|tool| process::find(&format!("{tool}{suffix}")).is_some())
        && compile().is_ok_and(|code| code.contains("blraa"))
}

/// The name of a tool of which any version will do. If there is none, it is the plain name.
pub fn program(tool: &str) -> String {
    format!("{tool}{}", suffixes(tool).first().map_or("", String::as_str))
}

/// The ends of the names by which a tool is on `PATH`, the most wanted first.
fn suffixes(tool: &str) -> Vec<String> {
    let path = env::var_os("PATH").unwrap_or_default();
    let entries = env::split_paths(&path).filter_map(|folder| folder.read_dir().ok()).flatten();
    ranked(tool, entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()))
}

fn ranked(tool: &str, programs: impl Iterator<Item = String>) -> Vec<String> {
    // `None` stands for the plain name, which has no version.
    let mut versions: Vec<Option<u32>> = Vec::new();
    for program in programs {
        let Some(suffix) = program.strip_prefix(tool) else { continue };
        if suffix.is_empty() {
            versions.push(None);
        } else if let Some(number) = suffix.strip_prefix('-')
            && let Ok(version) = number.parse()
        {
            versions.push(Some(version));
        }
    }
    versions.sort_by_key(|version| Reverse((*version == Some(TESTED), *version)));
    versions.dedup();
    versions.iter().map(|version| version.map_or(String::new(), |it| format!("-{it}"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tested_version_comes_first_and_then_the_newest() {
        let programs =
            "clang-19 clang clang-tidy clang-23 clang++-24 clang-22 clang-cpp-25 clang-19";
        let ranked = ranked("clang", programs.split(' ').map(Into::into));
        assert_eq!(ranked, ["-22", "-23", "-19", ""]);
    }
}
