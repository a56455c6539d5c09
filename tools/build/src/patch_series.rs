//! This project's changes to Linux as a series of patches, for those who build kernels with their own tools.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::changes::Changes;
use crate::git::PatchFile;
use crate::host::files;
use crate::members::Binding;
use crate::series::Series;
use crate::source::{Origin, Source};

/// The file that lists the patches for quilt.
const LIST: &str = "series";

/// Writes the patches for the source `from` to the folder `out`, and returns their names in order.
pub fn write(project: &Path, from: &Origin, out: &Path) -> Result<Vec<PathBuf>> {
    ensure!(!out.is_file(), "{} is a file: give --out a folder", out.display());
    let patches = make(project, from)?;
    let names: Vec<_> = patches.iter().map(|(name, _)| name.clone()).collect();

    // `git am *.patch` would take a patch that is left from another series, and it is not ours to delete.
    for name in files::list(out)? {
        if name != Path::new(LIST) && !names.contains(&name) {
            bail!(
                "{} is no part of this series: remove it, or give --out an empty folder",
                out.join(name).display()
            );
        }
    }
    let mut list = String::new();
    for (name, contents) in &patches {
        files::update(&out.join(name), contents)?;
        list += &format!("{}\n", name.display());
    }
    files::update(&out.join(LIST), list.as_bytes())?;
    Ok(names)
}

fn make(project: &Path, from: &Origin) -> Result<Vec<PatchFile>> {
    let path = from.path()?;
    let changes = if path.is_dir() {
        // Few files are needed, so the tree is not worth copying to the cache.
        let original = |file: &Path| fs::read(path.join(file)).unwrap_or_default();
        Changes::new(project, Series::of(&path)?, &original)?
    } else {
        let source = Source::unchanged(Binding::Compiler, project, from)?;
        Changes::new(project, source.series()?, &|file| source.original(file))?
    };
    changes.bind_members()?;
    changes.to_patches()
}
