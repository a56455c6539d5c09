//! Judging Linux's selftests by what they print.
//!
//! A suite's results are lines of the form `program: verdict`. The last of each program is `program: status N`.

use anyhow::{Result, bail, ensure};

/// A command for the guest's shell. It runs the selftests of pointer authentication, and succeeds only if all
/// seven pass. The program's own status is also 0 when it has skipped them all.
pub const PAUTH_PASSES: &str = r#"(cd /root/pauth && report=$(./pac); echo "$report" | grep -q 'Totals: pass:7 fail:0 xfail:0 xpass:0 skip:0 error:0' || { echo "$report"; false; })"#;

/// The status of a program that has skipped its tests.
const SKIPPED: &str = "status 4";

/// What fails on an unprotected kernel too: a program, a word of the verdict, and how many verdicts that is for.
/// `docs/testing.md` has the reasons.
const KNOWN_FAILURES: [(&str, &str, usize); 5] = [
    ("get_set_sud", "get_set_sud", 1),
    ("vmaccess", "attach", 1),
    ("posix_timers", "check_", 3),
    ("test_kmem", "test_percpu_basic", 1),
    ("test_memcontrol", "test_memcg_low", 1),
];

/// The names of a suite's programs, by how each has ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Summary<'a> {
    /// These have passed some test, and failed none.
    pub passed: Vec<&'a str>,
    /// These have tested nothing.
    pub skipped: Vec<&'a str>,
    /// These have failed, as they are known to.
    pub known_failures: Vec<&'a str>,
}

/// The two kernels must have the same results. Only the known failures may fail, and some program must pass.
pub fn judge<'a>(unprotected: &[String], protected: &'a [String]) -> Result<Summary<'a>> {
    let differences: Vec<_> =
        unprotected.iter().zip(protected).filter(|(one, other)| one != other).take(20).collect();
    ensure!(differences.is_empty(), "the kernels differ: {differences:#?}");
    ensure!(unprotected.len() == protected.len(), "one kernel has more results than the other");

    let (mut summary, mut verdicts) = (Summary::default(), Vec::new());
    for line in protected {
        let Some((program, verdict)) = line.split_once(": ") else { bail!("no verdict: {line}") };
        if verdict.starts_with("status ") {
            summary.add(program, &verdicts, verdict)?;
            verdicts.clear();
        } else {
            verdicts.push(verdict);
        }
    }
    ensure!(!summary.passed.is_empty(), "no program has passed: {summary:?}");
    Ok(summary)
}

impl<'a> Summary<'a> {
    fn add(&mut self, program: &'a str, verdicts: &[&str], status: &str) -> Result<()> {
        let failures: Vec<_> = verdicts.iter().copied().filter(|it| is_failure(it)).collect();
        if !failures.is_empty() || !["status 0", SKIPPED].contains(&status) {
            ensure!(
                is_known(program, &failures),
                "{program} fails on both kernels, with {status}: {failures:#?}"
            );
            self.known_failures.push(program);
        } else if status == SKIPPED || are_all_skipped(verdicts) {
            self.skipped.push(program);
        } else {
            self.passed.push(program);
        }
        Ok(())
    }
}

fn is_failure(verdict: &str) -> bool {
    verdict.starts_with("not ok") || verdict.starts_with("[FAIL")
}

/// A program that has failed with no verdict has crashed, which none is known to do.
fn is_known(program: &str, failures: &[&str]) -> bool {
    let Some((_, word, count)) = KNOWN_FAILURES.iter().find(|(name, ..)| *name == program) else {
        return false;
    };
    (1..=*count).contains(&failures.len()) && failures.iter().all(|it| it.contains(word))
}

/// A skipped test is `ok` too, with `# SKIP` on the same line or on the next.
fn are_all_skipped(verdicts: &[&str]) -> bool {
    let count = |words: &[&str]| {
        verdicts.iter().filter(|it| words.iter().any(|word| it.contains(word))).count()
    };
    let skips = count(&["SKIP", "[UNSUPPORTED]"]);
    skips != 0 && skips >= count(&["ok ", "[OK]"])
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "pac: ok 1 global.corrupt_pac\npac: status 0\n";

    fn lines(text: &str) -> Vec<String> {
        text.lines().map(Into::into).collect()
    }

    /// Why results that are the same on both kernels are refused.
    #[track_caller]
    fn refusal(text: &str) -> String {
        judge(&lines(text), &lines(text)).unwrap_err().to_string()
    }

    #[test]
    fn programs_are_told_apart_by_how_they_end() {
        let results = lines(
            "tags_test: status 0\n\
             hwcap: ok 1 cpuinfo_match_AES\nhwcap: ok 2 # SKIP sigill_SME\nhwcap: status 0\n\
             za-fork: ok 1 # SKIP fork_test\nza-fork: status 0\n\
             za_regs: status 4\n\
             test_zswap: ok 1\ntest_zswap: # SKIP\ntest_zswap: status 0\n\
             vmaccess: ok 1 global.vmaccess\nvmaccess: not ok 2 global.attach\nvmaccess: status 1",
        );
        let expected = Summary {
            passed: vec!["tags_test", "hwcap"],
            skipped: vec!["za-fork", "za_regs", "test_zswap"],
            known_failures: vec!["vmaccess"],
        };
        assert_eq!(judge(&results, &results).unwrap(), expected);
    }

    #[test]
    fn a_difference_between_the_kernels_is_refused() {
        for protected in [GOOD.replace(": ok", ": not ok"), GOOD.repeat(2), String::new()] {
            assert!(judge(&lines(GOOD), &lines(&protected)).is_err(), "{protected}");
        }
    }

    #[test]
    fn a_program_that_fails_on_both_kernels_is_refused() {
        for failure in [
            "fp-stress: not ok 1 FPSIMD-0-0\nfp-stress: status 1",
            "fp-stress: not ok 1 FPSIMD-0-0\nfp-stress: status 0",
            "fp-stress: [FAILED]\nfp-stress: status 0",
            "fp-stress: status 139",
        ] {
            assert!(refusal(&format!("{GOOD}{failure}")).starts_with("fp-stress fails on both"));
        }
    }

    #[test]
    fn a_known_failure_excuses_no_other_of_its_program() {
        for failure in [
            "vmaccess: not ok 1 global.vmaccess\nvmaccess: status 1",
            "vmaccess: status 139",
            &("posix_timers: not ok 1 check_rearm\n".repeat(4) + "posix_timers: status 1"),
        ] {
            assert!(refusal(&format!("{GOOD}{failure}")).contains("fails on both"), "{failure}");
        }
    }

    #[test]
    fn a_suite_that_tests_nothing_is_refused() {
        for results in ["", "za_regs: status 4", "pac: ok 1 # SKIP no PAUTH\npac: status 0"] {
            assert!(refusal(results).starts_with("no program has passed"), "{results}");
        }
    }
}
