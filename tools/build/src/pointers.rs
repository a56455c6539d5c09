//! Rewrites Linux's accesses to the members in `linux/protected-pointers`, with Coccinelle.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, bail, ensure};
use regex::bytes::Regex;
use sha2::{Digest, Sha256};

use crate::host::cache::{self, Key};
use crate::host::process::{self, Run};
use crate::host::{announce, files};

/// One line of the list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The name of the struct.
    pub owner: String,
    /// The name of the member.
    pub name: String,
    /// `IA` or `DB`.
    key: String,
    /// The file that defines the struct.
    header: PathBuf,
    /// Matches the names by which objects of the struct go where Coccinelle cannot see their type.
    hint: String,
}

impl Member {
    /// Its constant. It comes from its name, so that changing the list changes no other member's.
    fn constant(&self) -> u16 {
        let digest = Sha256::digest(format!("{}.{}", self.owner, self.name));
        // The lowest numbers are for the kernel's assembly code.
        u16::from_le_bytes([digest[0], digest[1]]) | 0x100
    }

    /// Whether a file is worth Coccinelle's time.
    fn pattern(&self) -> Result<(Regex, Regex)> {
        let access = format!(r"(->|\.)\s*{}\b", self.name);
        Ok((
            Regex::new(&format!(r"({})(\w|\[[^\]]*\]|\([^()]*\)|\))*\s*{access}", self.hint))?,
            Regex::new(&access)?,
        ))
    }

    /// Wraps its declaration, after which no direct access compiles.
    fn declare(&self, header: &str) -> Result<String> {
        let Self { owner, name, key, .. } = self;
        let body = regex::Regex::new(&format!(r"(?ms)^struct {owner} \{{.*?^\}}"))?.find(header);
        let declaration = regex::Regex::new(&format!(
            r"(?m)^\s*(\w[^;/\n]*(?:[ \t*]{name}|\(\*{name}\)\([^;]*\)));"
        ))?;
        let found = body
            .and_then(|body| Some((body.start(), declaration.captures(body.as_str())?.get(1)?)));
        let (start, found) = found.with_context(|| {
            format!("{} has no struct {owner} with a pointer {name}", self.header.display())
        })?;
        let wrapped =
            format!("XOM_SIGNED({name}, {key}, {:#x}, {})", self.constant(), found.as_str());
        Ok([&header[..start + found.start()], &wrapped, &header[start + found.end()..]].concat())
    }
}

/// Reads the list, and checks that no two members share a constant.
pub fn parse_list(list: &str) -> Result<Vec<Member>> {
    let mut members = BTreeMap::new();
    for line in
        list.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        let fields: Vec<_> = line.split_whitespace().collect();
        let (&[member, key @ ("IA" | "DB"), header, hint], Some((owner, name))) =
            (&fields[..], fields[0].split_once('.'))
        else {
            bail!(
                "`{line}` in the list of protected pointers must be STRUCT.MEMBER, IA or DB, a header and a hint"
            );
        };
        let entry = Member {
            owner: owner.into(),
            name: name.into(),
            key: key.into(),
            header: header.into(),
            hint: hint.into(),
        };
        if let Some(other) = members.insert(entry.constant(), entry) {
            bail!(
                "{member} would share its constant with {}.{}: list each member once, or rename one",
                other.owner,
                other.name
            );
        }
    }
    Ok(members.into_values().collect())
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
        let members = parse_list(&files::read_text(&project.join("linux/protected-pointers"))?)?;
        let patch = |name| files::read_text(&project.join("linux/cocci").join(name));
        Ok(Self { members, find: patch("find.cocci")?, accessors: patch("accessors.cocci")? })
    }

    /// The members.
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
        let patterns = self.members.iter().map(Member::pattern).collect::<Result<Vec<_>>>()?;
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
        for member in &self.members {
            let header = String::from_utf8(read(&member.header))?;
            files::update(&stage.join(&member.header), member.declare(&header)?.as_bytes())?;
        }
        Ok(())
    }

    /// Runs the semantic patch for some members over some source, or finds the result in the cache.
    fn apply(&self, members: &[&Member], source: &[u8]) -> Result<Vec<u8>> {
        let instance = |member: &&Member| {
            self.find
                .replace("STRUCT", &member.owner)
                .replace("MEMBER", &member.name)
                .replace("HINT", &member.hint)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_members_cannot_share_a_constant() {
        let line = |number: u32| format!("object.member{number} IA a.h .\n");
        let error = parse_list(&(0..2000).map(line).collect::<String>()).unwrap_err().to_string();
        assert!(error.contains("would share its constant with object.member"), "{error}");
        assert!(
            parse_list(&[line(1), line(1)].concat()).is_err()
                && parse_list("a.b IB a.h .").is_err()
        );
    }

    #[test]
    fn only_the_named_structs_member_is_wrapped() {
        let header = "struct a {\n\tint (*f)(int);\n};\nstruct b {\n\t/* f; */\n\tlong off;\n\tunion {\n\t\tint (*f)(int, int); /* why */\n\t};\n};\n";
        let member = &parse_list("b.f IA b.h .").unwrap()[0];
        let expected = header.replace(
            "int (*f)(int, int)",
            &format!("XOM_SIGNED(f, IA, {:#x}, int (*f)(int, int))", member.constant()),
        );
        assert_eq!(member.declare(header).unwrap(), expected);
        assert!(parse_list("b.g IA b.h .").unwrap()[0].declare(header).is_err());
    }
}
