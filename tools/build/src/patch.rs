//! Applies our patches to Linux's source.
//!
//! A hunk's line numbers are ignored, and its old text must be in the file exactly once. `patch` takes the
//! nearest match instead, and a hook in the wrong place would build, and protect nothing.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

/// One change to one file.
#[derive(Debug, PartialEq, Eq)]
pub struct Hunk {
    /// The file, from the top of the tree.
    pub file: PathBuf,
    old: String,
    new: String,
}

/// The hunks of a unified diff, in order.
pub fn parse(patch: &str) -> Result<Vec<Hunk>> {
    let (mut hunks, mut file, mut lines) = (Vec::new(), None, patch.lines());
    while let Some(line) = lines.next() {
        if line.starts_with("--- a/") {
            let name = lines.next().and_then(|next| next.strip_prefix("+++ b/"));
            file = Some(PathBuf::from(name.with_context(|| format!("`{line}` has no +++ line"))?));
        } else if line.starts_with("@@ ") {
            let file = file.clone().with_context(|| format!("`{line}` is in no file"))?;
            let hunk = read_hunk(file, line, &mut lines);
            hunks.push(hunk.with_context(|| format!("the hunk `{line}` is not as it says"))?);
        } else {
            let is_stray = line.starts_with(['+', '-', ' ']);
            ensure!(file.is_none() || !is_stray, "`{line}` is in no hunk");
        }
    }
    Ok(hunks)
}

fn read_hunk(file: PathBuf, head: &str, lines: &mut std::str::Lines) -> Option<Hunk> {
    let length = |range: &str| range.split_once(',').map_or(Some(1), |it| it.1.parse().ok());
    let mut lengths = head.split(' ').skip(1).map(length);
    let mut sides: [(usize, String); 2] =
        [(lengths.next()??, String::new()), (lengths.next()??, String::new())];
    while sides.iter().any(|(left, _)| *left != 0) {
        let line = lines.next()?;
        // An editor may have taken the space from an empty line of context.
        let (mark, text) = line.split_at_checked(1).unwrap_or((" ", line));
        let meant = match mark {
            " " => 0..2,
            "-" => 0..1,
            "+" => 1..2,
            _ => return None,
        };
        for (left, side) in &mut sides[meant] {
            *left = left.checked_sub(1)?;
            side.extend([text, "\n"]);
        }
    }
    let [(_, old), (_, new)] = sides;
    (!old.is_empty()).then_some(Hunk { file, old, new })
}

impl Hunk {
    /// The text of its file, with the change made.
    pub fn apply(&self, text: &str) -> Result<String> {
        let line_starts = text.match_indices('\n').map(|(end, _)| end + 1);
        let starts = std::iter::once(0).chain(line_starts);
        match starts.filter(|start| text[*start..].starts_with(&self.old)).collect::<Vec<_>>()[..] {
            [start] => Ok([&text[..start], &self.new, &text[start + self.old.len()..]].concat()),
            [] => bail!("it lacks these lines:\n{}", self.old.trim_end()),
            _ => bail!("it has these lines more than once:\n{}", self.old.trim_end()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATCH: &str =
        "Why.\n---\n--- a/f.c\n+++ b/f.c\n@@ -90,2 +90,3 @@ f()\n a\n-b\n+c\n+++ b/x\n";

    #[test]
    fn a_hunk_goes_only_where_it_alone_fits() {
        let [hunk] = &parse(PATCH).unwrap()[..] else { panic!("there is one hunk") };
        let apply = |text| hunk.apply(text).map_err(|error| error.to_string());
        assert_eq!(hunk.file, PathBuf::from("f.c"));
        assert_eq!(apply("a\nb\nz\n").unwrap(), "a\nc\n++ b/x\nz\n");
        assert_eq!(apply("xa\nb\na\nb\n").unwrap(), "xa\nb\na\nc\n++ b/x\n");
        assert_eq!(apply("a\nbb\n").unwrap_err(), "it lacks these lines:\na\nb");
        assert_eq!(apply("a\nb\na\nb\n").unwrap_err(), "it has these lines more than once:\na\nb");
    }

    #[test]
    fn no_line_of_a_miscounted_hunk_is_dropped() {
        for head in ["-90,2 +90,2", "-90,3 +90,3", "-90,1 +90,3", "-90,x +90,3"] {
            assert!(parse(&PATCH.replace("-90,2 +90,3", head)).is_err(), "{head}");
        }
    }
}
