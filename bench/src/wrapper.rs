//! What `xomvisor cc` adds to a kernel's build.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use regex::Regex;
use serde::Serialize;
use xomvisor::build::Project;
use xomvisor::host::files;
use xomvisor::host::process::Run;

use crate::systems;

/// One C file in this many is compiled.
const SAMPLE: usize = 20;

#[derive(Serialize)]
pub struct Wrapper {
    pub files: usize,
    pub plain_seconds: f64,
    pub wrapped_seconds: f64,
}

/// The shell's commands that compile one file into the folder `$OUT`.
struct Compilation {
    wrapped: String,
    plain: String,
}

/// Repeats the default kernel's own commands, with and without the wrapper by turns.
pub fn measure(project: &Project) -> Result<Wrapper> {
    let kernel = systems::full_kernel(project)?;
    let folder = tempfile::tempdir()?;
    let compilations = saved_compilations(&kernel.objects)?;
    ensure!(!compilations.is_empty(), "the kernel's build has left no commands");
    let time = |command: &str| -> Result<f64> {
        let start = Instant::now();
        let mut shell = Command::new("sh");
        shell
            .args(["-c", command])
            .current_dir(&kernel.objects)
            .env("OUT", folder.path())
            .read()?;
        Ok(start.elapsed().as_secs_f64())
    };

    let mut total = Wrapper { files: 0, plain_seconds: 0.0, wrapped_seconds: 0.0 };
    for Compilation { wrapped, plain } in compilations.iter().step_by(SAMPLE) {
        // Whichever runs second finds its headers in the host's cache, so they take turns to go first.
        if total.files.is_multiple_of(2) {
            total.wrapped_seconds += time(wrapped)?;
            total.plain_seconds += time(plain)?;
        } else {
            total.plain_seconds += time(plain)?;
            total.wrapped_seconds += time(wrapped)?;
        }
        total.files += 1;
    }
    Ok(total)
}

/// Reads the command that Kbuild has saved for each C file of a build tree.
fn saved_compilations(objects: &Path) -> Result<Vec<Compilation>> {
    let saved = Regex::new(r"^savedcmd_\S+ := (\S+ cc(?: +--\S+)* +)(.*) -o \S+ (\S+\.c) *\n")?;
    let dependencies = Regex::new(r"-Wp,-MMD,\S+")?;
    let mut compilations = Vec::new();
    for file in files::list(objects)? {
        if !file.to_string_lossy().ends_with(".o.cmd") {
            continue;
        }
        if let Some(found) = saved.captures(&files::read_text(&objects.join(file))?) {
            let (_, [wrapper, compiler, source]) = found.extract();
            let compiler = dependencies.replace(compiler, r#"-Wp,-MMD,"$$OUT/d""#);
            let plain = format!(r#"{compiler} -o "$OUT/o" {source}"#);
            compilations.push(Compilation { wrapped: format!("{wrapper}{plain}"), plain });
        }
    }
    Ok(compilations)
}
