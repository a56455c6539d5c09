//! What `xomvisor cc` adds to a kernel's build.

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

/// Repeats the default kernel's own commands, with and without the wrapper by turns.
pub fn measure(project: &Project) -> Result<Wrapper> {
    let (kernel, folder) = (systems::full_kernel(project)?, tempfile::tempdir()?);
    let saved = Regex::new(r"^savedcmd_\S+ := (\S+ cc(?: +--\S+)* +)(.*) -o \S+ (\S+\.c) *\n")?;
    let dependencies = Regex::new(r"-Wp,-MMD,\S+")?;
    let mut commands = Vec::new();
    for file in files::list(&kernel.objects)?
        .iter()
        .filter(|file| file.to_string_lossy().ends_with(".o.cmd"))
    {
        if let Some(found) = saved.captures(&files::read_text(&kernel.objects.join(file))?) {
            let [wrapper, compiler, source] = found.extract().1;
            let plain = format!(
                r#"{} -o "$OUT/o" {source}"#,
                dependencies.replace(compiler, r#"-Wp,-MMD,"$$OUT/d""#)
            );
            commands.push([format!("{wrapper}{plain}"), plain]);
        }
    }
    ensure!(!commands.is_empty(), "the kernel's build has left no commands");
    let (mut files, mut seconds) = (0, [0.0; 2]);
    for pair in commands.iter().step_by(SAMPLE) {
        // The second of a pair finds its headers in the host's cache.
        for which in [files % 2, 1 - files % 2] {
            let start = Instant::now();
            Command::new("sh")
                .args(["-c", &pair[which]])
                .current_dir(&kernel.objects)
                .env("OUT", folder.path())
                .read()?;
            seconds[which] += start.elapsed().as_secs_f64();
        }
        files += 1;
    }
    Ok(Wrapper { files, wrapped_seconds: seconds[0], plain_seconds: seconds[1] })
}
