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
    /// The one in Debian's stable releases. The fragments use its names for options.
    pub const DEFAULT: Self = Self("6.12");
    /// The one in Debian's backports.
    pub const NEWEST: Self = Self("7.3");
    /// Each that is known.
    pub const ALL: [Self; 2] = [Self::DEFAULT, Self::NEWEST];

    /// That of a source tree.
    pub fn of(tree: &Path) -> Result<Self> {
        let makefile = files::read_text(&tree.join("Makefile")).unwrap_or_default();
        let (Some(major), Some(minor)) =
            (variable(&makefile, "VERSION"), variable(&makefile, "PATCHLEVEL"))
        else {
            bail!(
                "it is not the top of a Linux source tree: pass the folder that has Linux's Makefile"
            );
        };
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
        let installed = Path::new("/").join(&file);
        if installed.exists() {
            return Ok(installed);
        }
        let root = debian::unpack(Archive::Newest, &package, &[&package], false)
            .with_context(|| format!("cannot get Linux {self}: name a tree with --source"))?;
        Ok(root.join(file))
    }

    /// The patches, in order: those for all series, and then its own.
    pub fn patches(self, project: &Path) -> Result<Vec<PathBuf>> {
        let mut patches = Vec::new();
        for folder in [project.join("linux/patches"), self.folder(project)] {
            for name in files::list(&folder)? {
                if name.extension().is_some_and(|extension| extension == "patch") {
                    patches.push(folder.join(name));
                }
            }
        }
        Ok(patches)
    }

    /// What it calls the options of the default series.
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

/// The value that a makefile gives to a variable.
fn variable<'a>(makefile: &'a str, name: &str) -> Option<&'a str> {
    for line in makefile.lines() {
        if let Some((left, value)) = line.split_once('=')
            && left.trim_end() == name
        {
            return Some(value.trim());
        }
    }
    None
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
        let mut names = BTreeMap::new();
        for line in list.lines() {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [old, new] => names.insert(old.into(), Some(new.into())),
                [option] if option.starts_with("CONFIG_") => names.insert(option.into(), None),
                _ => bail!("`{line}` must be an old name and a new one, or an option that is gone"),
            };
        }
        Ok(Self(names))
    }

    /// Where a file is, if the list says that it has moved.
    #[deprecated = "the lists name no files, since each patch names them as its series does"]
    pub fn file(&self, old: &Path) -> PathBuf {
        match self.0.get(old.to_string_lossy().as_ref()) {
            Some(Some(new)) => new.into(),
            _ => old.into(),
        }
    }

    /// The same settings. One that turns off what is now always on is an error.
    pub fn options(&self, old: &Options) -> Result<Options> {
        let mut options = Options::new();
        for (option, value) in old {
            let name = match self.0.get(option) {
                None => option,
                Some(Some(new)) => new,
                Some(None) if value == "y" => continue,
                Some(None) => bail!("{option} is always on in this series: remove that line"),
            };
            options.insert(name.clone(), value.clone());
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
    fn options_follow_their_names() {
        let names = Names::parse("# Why.\nCONFIG_A CONFIG_B\nCONFIG_C\n").unwrap();
        let options = |list: &[(&str, &str)]| -> Options {
            list.iter().map(|(name, value)| (format!("CONFIG_{name}"), (*value).into())).collect()
        };
        assert_eq!(
            names.options(&options(&[("A", "n"), ("C", "y"), ("D", "m")])).unwrap(),
            options(&[("B", "n"), ("D", "m")])
        );
        assert!(names.options(&options(&[("C", "n")])).is_err());
        assert!(Names::parse("a/x.S").is_err());
    }
}
