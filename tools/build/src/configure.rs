//! Making a build tree's `.config` from a base and fragments.

use std::cell::OnceCell;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::host::files;
use crate::host::process::Run;
use crate::kconfig::{self, BRANCHES, Base, Options};
use crate::kconfig_files::Declarations;
use crate::lost_options::Outcome;

/// The file of a build tree that says what its kernel lacks of its base.
pub const LOST_OPTIONS: &str = "lost-options";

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
        let actual = self.run(target, Some(&layers(&start, options)))?;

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
            report = Outcome { base: &start, wanted: options, actual: &actual }.report(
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

/// The answers for Kconfig. Of two answers to one choice, the later wins.
fn layers(base: &Options, over: &Options) -> String {
    let mut base = base.clone();
    // No fragment asks for it, because a kernel that cannot have it is still built.
    base.entry(BRANCHES.into()).or_insert("y".into());
    base.retain(|option, _| !over.contains_key(option));
    kconfig::to_text(&base) + &kconfig::to_text(over)
}
