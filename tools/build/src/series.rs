//! The series of Linux that can be protected, and what sets each apart in `linux/series/`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail};

use crate::host::debian::{self, Archive};
use crate::host::files;
use crate::host::packages::{self, LINUX_TARBALL};
use crate::kconfig::Options;
use crate::members::{self, Member};

/// A series, such as 6.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Series(&'static str);

impl Series {
    /// The one in Debian's stable releases. The common patches and the fragments use its names.
    pub const DEFAULT: Self = Self("6.12");
    /// The one in Debian's backports.
    pub const NEWEST: Self = Self("7.3");
    /// Each that is known.
    pub const ALL: [Self; 2] = [Self::DEFAULT, Self::NEWEST];

    /// That of a source tree.
    pub fn of(tree: &Path) -> Result<Self> {
        let makefile = files::read_text(&tree.join("Makefile")).unwrap_or_default();
        let number = |name: &str| {
            makefile
                .lines()
                .find_map(|line| Some(line.strip_prefix(name)?.trim().strip_prefix('=')?.trim()))
        };
        let (major, minor) = number("VERSION").zip(number("PATCHLEVEL")).context(
            "it is not the top of a Linux source tree: pass the folder that has Linux's Makefile",
        )?;
        format!("{major}.{minor}").parse()
    }

    /// Debian's archive of its source, which is installed or fetched if need be.
    pub fn tarball(self) -> Result<PathBuf> {
        if self == Self::DEFAULT {
            packages::ensure(&[packages::KERNEL_SOURCE])?;
            return Ok(LINUX_TARBALL.into());
        }
        let package = format!("linux-source-{self}");
        let file = format!("usr/src/{package}.tar.xz");
        match Path::new("/").join(&file) {
            installed if installed.exists() => Ok(installed),
            _ => debian::unpack(Archive::Newest, &package, &[&package], false)
                .map(|root| root.join(file))
                .with_context(|| format!("cannot get Linux {self}: name a tree with --source")),
        }
    }

    /// The patches, in order: those for all series, and then its own.
    pub fn patches(self, project: &Path) -> Result<Vec<PathBuf>> {
        let common = project.join("linux/patches");
        let names = files::list(&common)?;
        let own = self.folder(project).join("hooks.patch");
        Ok(names.iter().map(|name| common.join(name)).chain([own]).collect())
    }

    /// What it calls the files and options of the default series.
    pub fn names(self, project: &Path) -> Result<Names> {
        Names::parse(&self.list(project, "renamed")?)
    }

    /// The members that are bound to their address: those of all series, and its own.
    pub fn members(self, project: &Path) -> Result<Vec<Member>> {
        let common = files::read_text(&project.join("linux/protected-pointers"))?;
        members::parse_list(&format!("{common}\n{}", self.list(project, "protected-pointers")?))
    }

    /// Empty if it has none.
    fn list(self, project: &Path, name: &str) -> Result<String> {
        let file = self.folder(project).join(name);
        if file.exists() { files::read_text(&file) } else { Ok(String::new()) }
    }

    fn folder(self, project: &Path) -> PathBuf {
        project.join("linux/series").join(self.0)
    }
}

impl FromStr for Series {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|series| series.0 == name.trim_end_matches(".y"));
        found.with_context(|| {
            let known = Self::ALL.map(|series| series.0).join(" and ");
            format!("Linux {name} cannot be protected, but {known} can: use one of those, or run this one as a stock kernel")
        })
    }
}

impl std::fmt::Display for Series {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

/// Each old name with the new one, or with none for an option that is now always on.
#[derive(Debug)]
pub struct Names(BTreeMap<String, Option<String>>);

impl Names {
    fn parse(list: &str) -> Result<Self> {
        let lines = list.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        let entry = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [old, new] => Ok((old.into(), Some(new.into()))),
            [option] if option.starts_with("CONFIG_") => Ok((option.into(), None)),
            _ => bail!("`{line}` must be an old name and a new one, or an option that is gone"),
        };
        lines.map(entry).collect::<Result<_>>().map(Self)
    }

    /// Where a file is.
    pub fn file(&self, old: &Path) -> PathBuf {
        let new = old.to_str().and_then(|old| self.0.get(old)?.as_ref());
        new.map_or(old.into(), Into::into)
    }

    /// The same settings. One that turns off what is now always on is an error.
    pub fn options(&self, old: &Options) -> Result<Options> {
        let mut options = Options::new();
        for (option, value) in old {
            match self.0.get(option) {
                None => options.insert(option.clone(), value.clone()),
                Some(Some(new)) => options.insert(new.clone(), value.clone()),
                Some(None) if value == "y" => None,
                Some(None) => bail!("{option} is always on in this series: remove that line"),
            };
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_that_is_unknown_is_named_with_those_that_are_known() {
        assert_eq!("7.3".parse::<Series>().unwrap(), Series::NEWEST);
        let error = "6.1".parse::<Series>().unwrap_err().to_string();
        assert!(error.starts_with("Linux 6.1 cannot be protected, but 6.12 and 7.3 can"));
    }

    #[test]
    fn files_and_options_follow_their_names() {
        let names = Names::parse("# Why.\na/x.S\tb/x.S\nCONFIG_A CONFIG_B\nCONFIG_C\n").unwrap();
        assert_eq!(["a/x.S", "y"].map(|it| names.file(it.as_ref())), ["b/x.S", "y"].map(Path::new));
        let options = |list: &[(&str, &str)]| -> Options {
            list.iter().map(|(name, value)| (format!("CONFIG_{name}"), (*value).into())).collect()
        };
        assert_eq!(
            names.options(&options(&[("A", "n"), ("C", "y"), ("D", "m")])).unwrap(),
            options(&[("B", "n"), ("D", "m")])
        );
        assert!(names.options(&options(&[("C", "n")])).is_err() && Names::parse("a/x.S").is_err());
    }
}
