//! Decides where each hunk of a stored patch goes, before git applies it.
//!
//! git takes the nearest match, and a hook in the wrong place would build, and protect nothing. So a
//! hunk's line numbers are ignored, and its old text must be in the file exactly once. git is then given
//! the patch with the numbers of those places.
//!
//! A tree of another stable release may differ next to a hunk. Such a hunk is cut into pieces with less
//! context, and each of those must fit exactly once in the function that it was written for.

use std::iter::Peekable;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::str::Lines;

use anyhow::{Context, Result, bail, ensure};

/// How many lines of context git writes on each side of a change.
const NORMAL_CONTEXT: usize = 3;

/// A patch as `git format-patch` writes it.
pub struct Patch {
    /// The mail's header and its message.
    preamble: String,
    diffs: Vec<Diff>,
}

/// A patch whose hunks have the line numbers of one tree.
pub struct Fitted {
    /// What to give to `git am`.
    pub text: String,
    /// The file and line of each change that fits only with less context than it was stored with.
    pub narrowed: Vec<(PathBuf, usize)>,
}

/// The changes to one file.
struct Diff {
    file: PathBuf,
    /// Its lines from `diff --git` to `+++`.
    header: String,
    hunks: Vec<Hunk>,
}

#[derive(Clone)]
struct Hunk {
    /// What git has written after the line numbers: the start of the function that the hunk begins in.
    heading: String,
    lines: Vec<Line>,
    /// The most lines of context that it has on each side.
    context: usize,
}

#[derive(Clone)]
enum Line {
    Kept(String),
    Removed(String),
    Added(String),
}

impl Patch {
    /// Reads one. It may only change files that Linux has.
    pub fn parse(text: &str) -> Result<Self> {
        let mut lines = text.lines().peekable();
        let preamble = take_until(&mut lines, "diff --git ");
        let mut diffs = Vec::new();
        while lines.peek().is_some_and(|line| line.starts_with("diff --git ")) {
            diffs.push(Diff::parse(&mut lines)?);
        }
        // git's signature may follow. Anything else is left over from a hunk that is longer than it says.
        if let Some(line) = lines.find(|line| !line.is_empty()) {
            ensure!(line == "-- ", "`{line}` is in no hunk");
        }
        ensure!(!diffs.is_empty(), "it has no line that starts with `diff --git`");
        Ok(Self { preamble, diffs })
    }

    /// The files that it changes.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.diffs.iter().map(|diff| diff.file.as_path())
    }

    /// Finds the one place for each hunk, in the files as `read` gives them.
    pub fn fit(&self, read: impl Fn(&Path) -> Result<String>) -> Result<Fitted> {
        let mut fitted = Fitted { text: self.preamble.clone(), narrowed: Vec::new() };
        for diff in &self.diffs {
            let text = read(&diff.file)?;
            diff.fit(&text, &mut fitted).with_context(|| diff.file.display().to_string())?;
        }
        Ok(fitted)
    }
}

/// Takes the lines before the first that starts with `prefix`.
fn take_until(lines: &mut Peekable<Lines>, prefix: &str) -> String {
    let mut text = String::new();
    while let Some(line) = lines.next_if(|line| !line.starts_with(prefix)) {
        text.push_str(line);
        text.push('\n');
    }
    text
}

impl Diff {
    fn parse(lines: &mut Peekable<Lines>) -> Result<Self> {
        let header = take_until(lines, "@@ ");
        let name = |prefix| header.lines().find_map(|line| line.strip_prefix(prefix));
        let file = match (name("--- a/"), name("+++ b/")) {
            (Some(old), Some(new)) if old == new => PathBuf::from(new),
            _ => bail!(
                "`{}` must change a file that Linux has: new files go in linux/files/",
                header.lines().next().unwrap_or_default()
            ),
        };
        let mut hunks = Vec::new();
        while let Some(head) = lines.next_if(|line| line.starts_with("@@ ")) {
            let hunk = Hunk::parse(head, lines);
            hunks.push(hunk.with_context(|| format!("the hunk `{head}` is not as it says"))?);
        }
        Ok(Self { file, header, hunks })
    }

    /// Adds itself to `fitted`, for a file that holds `text`.
    fn fit(&self, text: &str, fitted: &mut Fitted) -> Result<()> {
        let file: Vec<_> = text.lines().collect();
        let mut placed = Vec::new();
        for hunk in &self.hunks {
            hunk.place(&file, &mut placed)?;
        }
        placed.sort_by_key(|(start, _)| *start);

        fitted.text.push_str(&self.header);
        let (mut old_end, mut new_end) = (0, 0);
        for (start, hunk) in placed {
            ensure!(start >= old_end, "two hunks fit the same lines:\n{}", hunk.old().join("\n"));
            let new_start = new_end + (start - old_end);
            fitted.text.push_str(&hunk.to_text(start, new_start));
            if hunk.context < NORMAL_CONTEXT {
                fitted.narrowed.push((self.file.clone(), start + 1));
            }
            old_end = start + hunk.old().len();
            new_end = new_start + hunk.new_length();
        }
        Ok(())
    }
}

impl Hunk {
    /// Reads as many lines as `head` counts, which is like `@@ -90,6 +90,7 @@ int main(void)`.
    fn parse(head: &str, source: &mut Peekable<Lines>) -> Option<Self> {
        let (ranges, heading) = head.strip_prefix("@@ ")?.split_once(" @@")?;
        let (old_range, new_range) = ranges.split_once(' ')?;
        let (mut old_left, mut new_left) = (length_of(old_range)?, length_of(new_range)?);
        let mut lines = Vec::new();
        while old_left != 0 || new_left != 0 {
            let line = Line::parse(source.next()?)?;
            if line.old().is_some() {
                old_left = old_left.checked_sub(1)?;
            }
            if !matches!(line, Line::Removed(_)) {
                new_left = new_left.checked_sub(1)?;
            }
            lines.push(line);
        }
        let hunk = Self { heading: heading.trim().into(), lines, context: NORMAL_CONTEXT };
        if hunk.old().is_empty() { None } else { Some(hunk) }
    }

    /// The lines that the file must have.
    fn old(&self) -> Vec<&str> {
        self.lines.iter().filter_map(Line::old).collect()
    }

    /// How many lines take their place.
    fn new_length(&self) -> usize {
        self.lines.iter().filter(|line| !matches!(line, Line::Removed(_))).count()
    }

    /// Adds itself, or else its pieces, to `placed`, each with the index of its first line in `file`.
    fn place(&self, file: &[&str], placed: &mut Vec<(usize, Self)>) -> Result<()> {
        let old = self.old();
        let mut starts: Vec<_> =
            (0..file.len()).filter(|start| file[*start..].starts_with(&old)).collect();
        // So few lines can easily be in another function too, which must not stand in for one that has changed.
        if self.context < NORMAL_CONTEXT {
            starts.retain(|start| ends_under(&self.heading, &file[..*start]));
        }
        match starts[..] {
            [start] => placed.push((start, self.clone())),
            [] if self.context > 1 => {
                for piece in self.narrow() {
                    piece.place(file, placed)?;
                }
            }
            [] if self.heading.is_empty() => bail!("it lacks these lines:\n{}", old.join("\n")),
            [] => bail!("it lacks these lines under `{}`:\n{}", self.heading, old.join("\n")),
            _ => bail!("it has these lines more than once:\n{}", old.join("\n")),
        }
        Ok(())
    }

    /// The same changes, with a line less of context around each.
    fn narrow(&self) -> Vec<Self> {
        let context = self.context - 1;
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for (index, line) in self.lines.iter().enumerate() {
            if matches!(line, Line::Kept(_)) {
                continue;
            }
            let start = index.saturating_sub(context);
            let end = self.lines.len().min(index + 1 + context);
            match ranges.last_mut() {
                Some(last) if start < last.end => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        ranges.into_iter().map(|range| self.piece(range, context)).collect()
    }

    fn piece(&self, mut range: Range<usize>, context: usize) -> Self {
        // Empty lines and braces are all over a function, and so do not tell one place in it from another.
        while !has_word(&self.lines[range.clone()])
            && matches!(self.lines.get(range.end), Some(Line::Kept(_)))
        {
            range.end += 1;
        }
        let heading = self.heading_at(range.start).into();
        Self { heading, lines: self.lines[range].to_vec(), context }
    }

    /// The heading for a piece that starts at one of its lines.
    fn heading_at(&self, index: usize) -> &str {
        let mut before = self.lines[..index].iter().filter_map(Line::old);
        before.rfind(|line| is_heading(line) && !is_label(line)).unwrap_or(&self.heading)
    }

    /// As part of a patch, given the index of its first line before the patch and after it.
    fn to_text(&self, old_start: usize, new_start: usize) -> String {
        let old = format!("{},{}", old_start + 1, self.old().len());
        let new = format!("{},{}", new_start + 1, self.new_length());
        let mut text = format!("@@ -{old} +{new} @@\n");
        for line in &self.lines {
            text += &match line {
                Line::Kept(line) => format!(" {line}\n"),
                Line::Removed(line) => format!("-{line}\n"),
                Line::Added(line) => format!("+{line}\n"),
            };
        }
        text
    }
}

/// The number of lines in a range such as `-90,6`.
fn length_of(range: &str) -> Option<usize> {
    match range.split_once(',') {
        Some((_, length)) => length.parse().ok(),
        None => Some(1),
    }
}

impl Line {
    fn parse(line: &str) -> Option<Self> {
        // An editor may have taken the space from an empty line of context.
        if line.is_empty() {
            return Some(Self::Kept(String::new()));
        }
        match line.split_at_checked(1)? {
            (" ", text) => Some(Self::Kept(text.into())),
            ("-", text) => Some(Self::Removed(text.into())),
            ("+", text) => Some(Self::Added(text.into())),
            _ => None,
        }
    }

    /// Its text, if the file has it before the patch.
    fn old(&self) -> Option<&str> {
        match self {
            Self::Kept(text) | Self::Removed(text) => Some(text),
            Self::Added(_) => None,
        }
    }
}

/// Whether those of `lines` that the file must have hold a letter or a digit.
fn has_word(lines: &[Line]) -> bool {
    lines.iter().filter_map(Line::old).any(|line| line.contains(char::is_alphanumeric))
}

/// Whether git would take a line for the start of a function.
fn is_heading(line: &str) -> bool {
    line.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_' || first == '$')
}

/// git takes a label for a heading in assembly, but not in C.
fn is_label(line: &str) -> bool {
    let Some((name, _)) = line.split_once(':') else { return false };
    name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}

/// Whether `heading` is the last one in `lines`. git cuts a long heading short.
fn ends_under(heading: &str, lines: &[&str]) -> bool {
    for line in lines.iter().rev().filter(|line| is_heading(line)) {
        if !heading.is_empty() && line.starts_with(heading) {
            return true;
        }
        if !is_label(line) {
            return false;
        }
    }
    heading.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = "Subject: Why\n---\ndiff --git a/f.c b/f.c\n--- a/f.c\n+++ b/f.c\n";
    const HUNK: &str = "@@ -90,10 +90,11 @@ f()\n 1\n 2\n 3\n-4\n+x\n 5\n 6\n 7\n+y\n 8\n 9\n 0\n";

    /// Fits the hunk to a file with a line for each word, and returns what git gets and the notes' lines.
    fn fit(words: &str) -> Result<(String, Vec<usize>), String> {
        let patch = Patch::parse(&format!("{HEADER}{HUNK}")).unwrap();
        let fitted = patch.fit(|_| Ok(words.replace(' ', "\n")));
        let fitted = fitted.map_err(|error| format!("{error:#}"))?;
        let hunks = fitted.text.strip_prefix(HEADER).unwrap().into();
        Ok((hunks, fitted.narrowed.iter().map(|(_, line)| *line).collect()))
    }

    #[test]
    fn a_hunk_gets_the_numbers_of_the_place_where_it_alone_fits() {
        let expected = HUNK.replace("-90,10 +90,11 @@ f()", "-4,10 +4,11 @@");
        assert_eq!(fit("g() 3 4 1 2 3 4 5 6 7 8 9 0"), Ok((expected, vec![])));
    }

    #[test]
    fn a_hunk_that_fits_twice_is_refused() {
        let error = fit("f() 1 2 3 4 5 6 7 8 9 0 g() 1 2 3 4 5 6 7 8 9 0").unwrap_err();
        assert!(error.starts_with("f.c: it has these lines more than once:\n1\n2\n"), "{error}");
    }

    #[test]
    fn lines_that_differ_near_a_change_do_not_stop_it() {
        let pieces = "@@ -3,3 +3,3 @@\n 3\n-4\n+x\n 5\n@@ -8,2 +8,3 @@\n 7\n+y\n 8\n";
        assert_eq!(fit("f() out: 3 4 5 . . 7 8"), Ok((pieces.into(), vec![3, 8])));
    }

    #[test]
    fn a_line_that_differs_next_to_a_change_stops_it() {
        let error = fit("f() 1 2 3 4 55 6 7 8 9 0").unwrap_err();
        assert_eq!(error, "f.c: it lacks these lines under `f()`:\n3\n4\n5");
    }

    #[test]
    fn a_piece_must_fit_once_and_in_its_own_function() {
        assert!(fit("g() 3 4 5 f() 3 4 5 . 7 8").is_ok());
        assert!(fit("g() 3 4 5 f() 3 4 55 . 7 8").unwrap_err().contains("it lacks these lines"));
        assert!(fit("f() 3 4 5 . 3 4 5 . 7 8").unwrap_err().contains("more than once"));
    }

    #[test]
    fn punctuation_alone_does_not_place_a_piece() {
        let hunk = "@@ -1,6 +1,7 @@ f()\n 1\n 2\n }\n+x\n {\n 3\n 4\n";
        let patch = Patch::parse(&format!("{HEADER}{hunk}")).unwrap();
        let fits = |words: &str| patch.fit(|_| Ok(words.replace(' ', "\n"))).is_ok();
        assert!(fits("f() } { 3"));
        assert!(!fits("f() 1 2 } new { 3 4 } { 5"));
    }

    #[test]
    fn two_hunks_cannot_share_a_place() {
        let patch = Patch::parse(&format!("{HEADER}{HUNK}{HUNK}")).unwrap();
        let error = patch.fit(|_| Ok("1 2 3 4 5 6 7 8 9 0".replace(' ', "\n"))).err().unwrap();
        assert!(format!("{error:#}").starts_with("f.c: two hunks fit the same lines"));
    }

    #[test]
    fn no_line_of_a_miscounted_hunk_is_dropped() {
        for ranges in ["-90,9 +90,10", "-90,11 +90,12", "-90,10 +90,10", "-90,x +90,11"] {
            let hunk = HUNK.replace("-90,10 +90,11", ranges);
            assert!(Patch::parse(&format!("{HEADER}{hunk}")).is_err(), "{ranges}");
        }
        assert!(Patch::parse(&format!("{HEADER}{HUNK}-- \n2.47.3\n")).is_ok());
    }

    #[test]
    fn a_stored_patch_cannot_add_a_file() {
        let patch = "diff --git a/f.c b/f.c\n--- /dev/null\n+++ b/f.c\n@@ -0,0 +1 @@\n+a\n";
        let error = Patch::parse(patch).err().unwrap().to_string();
        assert!(error.ends_with("new files go in linux/files/"), "{error}");
    }
}
