//! Making a build tree's `.config` from a base and fragments.

use std::cell::OnceCell;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::host::process::Run;
use crate::host::{files, remark};
use crate::kconfig::{self, BRANCHES, Base, Options, UNPROBED, UNTRACED};
use crate::kconfig_files::Declarations;
use crate::lost_options::Outcome;

/// The file of a build tree that says what its kernel lacks of its base.
pub const LOST_OPTIONS: &str = "lost-options";

const LACKS_TRACING: &str = "note: this kernel has no function tracer, kprobes, BPF JIT or crash \
    dumps. Those take signed branches with one key";

const CRASH_DUMP: &str = "CONFIG_XOMVISOR_CRASH_DUMP";
const DYNAMIC_FTRACE: &str = "CONFIG_DYNAMIC_FTRACE";
const FUNCTION_TRACER: &str = "CONFIG_FUNCTION_TRACER";

/// A build tree, and the means to run Kconfig there.
pub struct Configurer<'a> {
    /// The source.
    pub tree: &'a Path,
    /// The build tree.
    pub objects: &'a Path,
    /// Gives `make`, set up for those two.
    pub make: &'a dyn Fn() -> Command,
}

impl Configurer<'_> {
    /// Writes `.config`, and [`LOST_OPTIONS`].
    pub fn configure(&self, base: &Base, options: &Options) -> Result<()> {
        let (start, target) = match base {
            Base::Nothing => (kconfig::errata(self.tree)?, "allnoconfig"),
            Base::File(options) => (options.clone(), "alldefconfig"),
            Base::Target(target) => (self.run(target, None)?, "alldefconfig"),
        };
        let mut options = options.clone();
        let mut actual = self.run(target, Some(&layers(&start, &options)))?;
        let mut left_out = "";
        // Only when nothing else keeps protection off does Kconfig show which keys the kernel has.
        for _ in [UNPROBED, UNTRACED] {
            let fragment = to_leave_out(&options, &actual)?;
            if !fragment.is_empty() {
                left_out = fragment;
                options.extend(kconfig::parse(fragment)?);
                actual = self.run(target, Some(&layers(&start, &options)))?;
            }
        }
        if left_out == UNTRACED {
            remark(format_args!("{LACKS_TRACING}"));
        }
        let options = &options;

        // Reading them takes a second or two, and is seldom needed.
        let cell = OnceCell::new();
        let declarations = || match cell.get() {
            Some(known) => Ok(known),
            None => Declarations::read(self.tree).map(|read| cell.get_or_init(|| read)),
        };
        kconfig::check_with(options, &actual, |option| {
            Ok(declarations()?.selectors(option).into_iter().map(Into::into).collect())
        })?;

        let mut report = String::new();
        if *base != Base::Nothing {
            let declarations = declarations()?;
            report = Outcome { base: &start, left_out, wanted: options, actual: &actual }.report(
                |over| self.run(target, Some(&layers(&start, over))),
                |option| declarations.has(option),
            )?;
        }
        files::update(&self.objects.join(LOST_OPTIONS), report.as_bytes())?;

        let wanted = self.objects.join("wanted.config");
        files::update(&wanted, layers(&start, options).as_bytes())?;
        (self.make)().env("KCONFIG_ALLCONFIG", &wanted).arg(target).read()?;
        Ok(())
    }

    /// What Kconfig makes of a target and of some answers. The tree's own `.config` stays as it is.
    fn run(&self, target: &str, answers: Option<&str>) -> Result<Options> {
        let folder = tempfile::tempdir()?;
        let (wanted, made) = (folder.path().join("wanted"), folder.path().join("made"));
        let mut make = (self.make)();
        make.env("KCONFIG_CONFIG", &made).arg(target);
        if let Some(answers) = answers {
            files::update(&wanted, answers.as_bytes())?;
            make.env("KCONFIG_ALLCONFIG", &wanted);
        }
        make.read()?;
        kconfig::read(&made)
    }
}

/// The further fragment that the `wanted` kernel needs, if it is protected and the `actual` one
/// shows that it cannot have all that is on. That is empty if it can.
fn to_leave_out(wanted: &Options, actual: &Options) -> Result<&'static str> {
    let is_on = |options: &Options, name: &str| kconfig::value(options, name) != "n";
    if !is_on(wanted, "CONFIG_XOMVISOR") {
        return Ok("");
    }
    // Without XOMVISOR, something else is wrong, and the check that follows names it.
    let has_other_keys =
        is_on(actual, "CONFIG_XOMVISOR") && !is_on(actual, "CONFIG_XOMVISOR_ONE_KEY");
    let is_traced =
        kconfig::parse(UNTRACED)?.keys().any(|name| is_on(wanted, name) || is_on(actual, name));
    Ok(if is_traced && has_other_keys {
        UNTRACED
    } else if kconfig::has_probes_without_sites(actual) && !is_on(wanted, "CONFIG_KPROBES") {
        UNPROBED
    } else {
        ""
    })
}

/// The answers for Kconfig. Of two answers to one choice, the later wins.
fn layers(base: &Options, over: &Options) -> String {
    let mut base = base.clone();
    // No fragment asks for it, because a kernel that cannot have it is still built.
    base.entry(BRANCHES.into()).or_insert("y".into());
    if kconfig::value(&base, "CONFIG_CRASH_DUMP") == "y" {
        base.entry(CRASH_DUMP.into()).or_insert("y".into());
    }
    // Sealed code can be traced only at the sites of the dynamic tracer.
    let is_traced = [&base, over].iter().any(|it| kconfig::value(it, FUNCTION_TRACER) == "y");
    if is_traced && kconfig::value(over, "CONFIG_XOMVISOR") == "y" {
        base.insert(DYNAMIC_FTRACE.into(), "y".into());
    }
    // The base's would select the function tracer again.
    if over.get(FUNCTION_TRACER).is_some_and(|value| value == "n") {
        base.remove("CONFIG_STACK_TRACER");
    }
    base.retain(|option, _| !over.contains_key(option));
    kconfig::to_text(&base) + &kconfig::to_text(over)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(names: &str) -> Options {
        names.split_whitespace().map(|name| (format!("CONFIG_{name}"), "y".into())).collect()
    }

    #[test]
    fn tracing_is_left_out_only_of_a_protected_kernel_that_cannot_have_it() {
        for (wanted, actual, expected) in [
            ("XOMVISOR BPF_JIT", "XOMVISOR XOMVISOR_ONE_KEY BPF_JIT", ""),
            ("XOMVISOR BPF_JIT", "XOMVISOR", UNTRACED),
            ("XOMVISOR", "XOMVISOR BPF_JIT", UNTRACED),
            ("XOMVISOR", "XOMVISOR", ""),
            ("XOMVISOR", "KPROBES", UNPROBED),
            ("XOMVISOR KPROBES", "KPROBES", ""),
            ("KPROBES", "KPROBES", ""),
        ] {
            let left_out = to_leave_out(&options(wanted), &options(actual)).unwrap();
            assert_eq!(left_out, expected, "{wanted}: {actual}");
        }
    }

    #[test]
    fn a_protected_kernels_function_tracer_is_the_dynamic_one() {
        let base = "CONFIG_FUNCTION_TRACER=y\n# CONFIG_DYNAMIC_FTRACE is not set";
        let answer = |over: &str| {
            let answers = layers(&kconfig::parse(base).unwrap(), &options(over));
            kconfig::value(&kconfig::parse(&answers).unwrap(), DYNAMIC_FTRACE).to_owned()
        };
        assert_eq!([answer("XOMVISOR"), answer("NET")], ["y", "n"]);
    }

    #[test]
    fn a_base_with_crash_dumps_gets_ours_unless_a_fragment_says_no() {
        let answer = |base: &str, over: &str| {
            let answers = layers(&options(base), &kconfig::parse(over).unwrap());
            kconfig::value(&kconfig::parse(&answers).unwrap(), CRASH_DUMP).to_owned()
        };
        assert_eq!(answer("CRASH_DUMP", ""), "y");
        assert_eq!(answer("NET", ""), "n");
        assert_eq!(answer("CRASH_DUMP", UNTRACED), "n");
    }
}
