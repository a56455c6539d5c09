//! Rewrites Linux's accesses to the members in `linux/protected-pointers`, with Coccinelle.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use regex::bytes::Regex;

use crate::host::cache::{self, Key};
use crate::host::process::{self, Run};
use crate::host::{announce, files};
use crate::members::{self, Binding};

pub use crate::members::{Member, parse_list};

/// Tells whether a file is worth Coccinelle's time, for one member.
struct Search<'a> {
    member: &'a Member,
    /// Any access to a member of that name.
    access: Regex,
    /// An access through a name that the member's hint matches.
    hinted: Regex,
    /// What declares an object of its struct.
    declaration: String,
}

impl<'a> Search<'a> {
    fn new(member: &'a Member) -> Result<Self> {
        let access = format!(r"(->|\.)\s*{}\b", member.name);
        let hinted = format!(r"({})(\w|\[[^\]]*\]|\([^()]*\)|\))*\s*{access}", hint(member));
        Ok(Self {
            member,
            access: Regex::new(&access)?,
            hinted: Regex::new(&hinted)?,
            declaration: format!("struct {} ", member.owner),
        })
    }

    fn may_be_used_in(&self, file: &[u8]) -> bool {
        if !self.access.is_match(file) {
            return false;
        }
        self.hinted.is_match(file)
            || memchr::memmem::find(file, self.declaration.as_bytes()).is_some()
    }
}

fn hint(member: &Member) -> &str {
    member.hint.as_deref().unwrap_or_default()
}

/// The list and the semantic patch of a project.
pub struct Rewriter {
    members: Vec<Member>,
    find: String,
    accessors: String,
}

impl Rewriter {
    /// Reads them.
    pub fn new(project: &Path) -> Result<Self> {
        let mut members = members::read(project)?;
        members.retain(|member| member.hint.is_some());
        let patch = |name| files::read_text(&project.join("linux/cocci").join(name));
        Ok(Self { members, find: patch("find.cocci")?, accessors: patch("accessors.cocci")? })
    }

    /// The members that it rewrites.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// Writes to `stage` each of `names` that changes, as `read` gives it.
    pub fn rewrite(
        &self,
        names: &[PathBuf],
        read: &(dyn Fn(&Path) -> Vec<u8> + Sync),
        stage: &Path,
    ) -> Result<()> {
        announce("Rewriting accesses to protected pointers with Coccinelle");
        let searches = self.members.iter().map(Search::new).collect::<Result<Vec<_>>>()?;
        let next = AtomicUsize::new(0);
        let work = || -> Result<()> {
            while let Some(name) = names.get(next.fetch_add(1, Ordering::Relaxed)) {
                let original = read(name);
                let rewritten = self
                    .rewrite_file(&original, &searches)
                    .with_context(|| format!("cannot rewrite {}", name.display()))?;
                if rewritten != original {
                    files::update(&stage.join(name), &rewritten)?;
                }
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..process::jobs()).map(|_| scope.spawn(work)).collect();
            for worker in workers {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            Ok(())
        })
    }

    fn rewrite_file(&self, file: &[u8], searches: &[Search]) -> Result<Vec<u8>> {
        let used: Vec<_> = searches.iter().filter(|search| search.may_be_used_in(file)).collect();
        if used.is_empty() {
            return Ok(file.to_vec());
        }
        let members: Vec<_> = used.iter().map(|search| search.member).collect();
        let has_access = |piece: &[u8]| used.iter().any(|search| search.access.is_match(piece));
        in_pieces(file, has_access, |excerpt| self.apply(&members, excerpt))
    }

    /// Wraps the members' declarations, in `stage`.
    pub fn declare(&self, read: &dyn Fn(&Path) -> Vec<u8>, stage: &Path) -> Result<()> {
        members::declare(&self.members, Binding::Accessors, read, stage)
    }

    /// Runs the semantic patch for some members over some source, or finds the result in the cache.
    fn apply(&self, members: &[&Member], source: &[u8]) -> Result<Vec<u8>> {
        let mut patch = String::new();
        for member in members {
            patch += &self
                .find
                .replace("STRUCT", &member.owner)
                .replace("MEMBER", &member.name)
                .replace("HINT", hint(member));
        }
        patch += &self.accessors;
        let cached = cache::folder()?
            .join("coccinelle")
            .join(Key::default().with(&patch).with(source).to_string());
        if !cached.exists() {
            let folder = tempfile::tempdir()?;
            files::update(&folder.path().join("patch.cocci"), patch.as_bytes())?;
            files::update(&folder.path().join("file.c"), source)?;
            let mut spatch = Command::new("spatch");
            spatch.args([
                "--very-quiet",
                "--no-includes",
                "--no-loops",
                "--no-gotos",
                "--in-place",
                "--sp-file",
                "patch.cocci",
                "file.c",
            ]);
            let report = spatch.current_dir(&folder).read()?;
            ensure!(!report.contains("EXN:"), "Coccinelle failed: {report}");
            files::update(&cached, &files::read(&folder.path().join("file.c"))?)?;
        }
        files::read(&cached)
    }
}

/// Passes only the top-level definitions that are `wanted` through `edit`, all at once. Coccinelle's
/// time goes on parsing, and most of a file is of no interest.
fn in_pieces(
    file: &[u8],
    wanted: impl Fn(&[u8]) -> bool,
    edit: impl FnOnce(&[u8]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    const CUT: &str = "\n/* xomvisor: cut */\n";
    let mut pieces = definitions(file);
    let chosen: Vec<_> = pieces.iter_mut().filter(|piece| wanted(piece)).collect();
    let excerpts: Vec<_> = chosen.iter().map(|piece| piece.as_slice()).collect();
    let edited = edit(&excerpts.join(CUT.as_bytes()))?;
    let edited: Vec<_> = Regex::new(&regex::escape(CUT))?.split(&edited).map(Vec::from).collect();
    ensure!(edited.len() == chosen.len(), "Coccinelle has lost its place");
    for (piece, edited) in chosen.into_iter().zip(edited) {
        *piece = edited;
    }
    Ok(pieces.concat())
}

/// Cuts a file after each line that ends a top-level definition.
fn definitions(file: &[u8]) -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    let mut piece = Vec::new();
    for line in file.split_inclusive(|byte| *byte == b'\n') {
        piece.extend(line);
        if line == b"}\n" || line == b"};\n" {
            pieces.push(std::mem::take(&mut piece));
        }
    }
    pieces.push(piece);
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_wanted_definitions_are_edited() {
        let file = b"a {\n}\nb {\n};\nc {\n}\nrest";
        let wanted = |piece: &[u8]| !piece.starts_with(b"b");
        let edit =
            |excerpt: &[u8]| Ok(String::from_utf8_lossy(excerpt).replace(" {", "() {").into());
        assert_eq!(in_pieces(file, wanted, edit).unwrap(), b"a() {\n}\nb {\n};\nc() {\n}\nrest");
    }
}
