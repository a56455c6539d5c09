//! Rewrites Linux's accesses to the members in `linux/protected-pointers`, with Coccinelle.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use regex::bytes::Regex;

use crate::host::cache::{self, Key};
use crate::host::process::{self, Run};
use crate::host::{announce, files};
use crate::members::{self, Binding};

pub use crate::members::{Member, parse_list};

/// The expressions that tell whether a file is worth Coccinelle's time: for an access to `member` through
/// a name that its hint matches, and for any access.
fn patterns(member: &Member) -> Result<(Regex, Regex)> {
    let access = format!(r"(->|\.)\s*{}\b", member.name);
    Ok((
        Regex::new(&format!(r"({})(\w|\[[^\]]*\]|\([^()]*\)|\))*\s*{access}", hint(member)))?,
        Regex::new(&access)?,
    ))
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
        let patterns = self.members.iter().map(patterns).collect::<Result<Vec<_>>>()?;
        let rewrite_one = |name: &Path| {
            let original = read(name);
            let uses = |(member, (hinted, access)): &(&Member, &(Regex, Regex))| {
                access.is_match(&original)
                    && (hinted.is_match(&original)
                        || memchr::memmem::find(
                            &original,
                            format!("struct {} ", member.owner).as_bytes(),
                        )
                        .is_some())
            };
            let (used, accesses): (Vec<_>, Vec<_>) = self
                .members
                .iter()
                .zip(&patterns)
                .filter(uses)
                .map(|(member, (_, access))| (member, access))
                .unzip();
            if used.is_empty() {
                return Ok(());
            }
            let wanted = |piece: &[u8]| accesses.iter().any(|access| access.is_match(piece));
            let rewritten = in_pieces(&original, wanted, |excerpt| self.apply(&used, excerpt))
                .with_context(|| format!("cannot rewrite {}", name.display()))?;
            if rewritten == original {
                Ok(())
            } else {
                files::update(&stage.join(name), &rewritten)
            }
        };
        let queue = Mutex::new(names.iter());
        let next = || queue.lock().ok()?.next();
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..process::jobs())
                .map(|_| {
                    scope.spawn(|| std::iter::from_fn(next).try_for_each(|name| rewrite_one(name)))
                })
                .collect();
            workers.into_iter().try_for_each(|worker| {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    /// Wraps the members' declarations, in `stage`.
    pub fn declare(&self, read: &dyn Fn(&Path) -> Vec<u8>, stage: &Path) -> Result<()> {
        members::declare(&self.members, Binding::Accessors, read, stage)
    }

    /// Runs the semantic patch for some members over some source, or finds the result in the cache.
    fn apply(&self, members: &[&Member], source: &[u8]) -> Result<Vec<u8>> {
        let instance = |member: &&Member| {
            self.find
                .replace("STRUCT", &member.owner)
                .replace("MEMBER", &member.name)
                .replace("HINT", hint(member))
        };
        let patch: String = members.iter().map(instance).chain([self.accessors.clone()]).collect();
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
    let mut pieces = vec![Vec::new()];
    for line in file.split_inclusive(|byte| *byte == b'\n') {
        pieces.last_mut().into_iter().for_each(|piece| piece.extend(line));
        pieces.extend((line == b"}\n" || line == b"};\n").then(Vec::new));
    }
    let mut chosen: Vec<_> = pieces.iter_mut().filter(|piece| wanted(piece)).collect();
    let edited =
        edit(&chosen.iter().map(|piece| &piece[..]).collect::<Vec<_>>().join(CUT.as_bytes()))?;
    let edited: Vec<_> = Regex::new(&regex::escape(CUT))?.split(&edited).map(Vec::from).collect();
    ensure!(edited.len() == chosen.len(), "Coccinelle has lost its place");
    chosen.iter_mut().zip(edited).for_each(|(piece, edited)| **piece = edited);
    Ok(pieces.concat())
}
