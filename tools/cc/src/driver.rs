//! Runs the compiler, rewrites its assembly, and runs it again.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};
use xomvisor_support::files;

use crate::invocation::Invocation;
use crate::options::{Addresses, Options, Unit};
use crate::{returns, statics};

/// Instruments a compiler's assembly.
pub fn rewrite(assembly: &str, unit: Unit, options: &Options) -> Result<String> {
    rewrite_for(Addresses::Any, assembly, unit, options)
}

/// The same, for code that runs at these addresses.
pub fn rewrite_for(
    addresses: Addresses,
    assembly: &str,
    unit: Unit,
    options: &Options,
) -> Result<String> {
    statics::collect(&returns::sign(assembly, unit, options, addresses)?)
}

/// Does what `compiler arguments...` would, with the instrumentation. Returns the compiler's status.
pub fn run(compiler: &Path, arguments: &[OsString], options: &Options) -> Result<ExitStatus> {
    run_for(Addresses::Any, compiler, arguments, options)
}

/// The same, for code that runs at these addresses.
pub fn run_for(
    addresses: Addresses,
    compiler: &Path,
    arguments: &[OsString],
    options: &Options,
) -> Result<ExitStatus> {
    let cannot_run = || format!("cannot run {}", compiler.display());
    let invocation = Invocation::parse(compiler, arguments)?;
    if invocation.sources().next().is_none() {
        return Err(Command::new(compiler).args(arguments).exec()).with_context(cannot_run);
    }

    let folder = tempfile::tempdir()?;
    let mut assemblies: Vec<PathBuf> = Vec::new();
    for source in invocation.sources() {
        // It keeps the source's stem, from which the compiler names its default output.
        let assembly = folder
            .path()
            .join(assemblies.len().to_string())
            .join(source.file_name().unwrap_or_default())
            .with_extension("s");
        files::make_folder(assembly.parent().unwrap_or(&assembly))?;
        let status = Command::new(compiler)
            .args(invocation.compile(source, &assembly))
            .status()
            .with_context(cannot_run)?;
        if !status.success() {
            return Ok(status);
        }
        // Strings in it need not be UTF-8, so each byte stands for the character of that number.
        let text: String = files::read(&assembly)?.into_iter().map(char::from).collect();
        let unit = Unit { name: &source.to_string_lossy(), bti: invocation.has_bti() };
        let text = rewrite_for(addresses, &text, unit, options)
            .with_context(|| format!("cannot instrument {}", source.display()))?;
        let output = invocation.assembly_output(source).unwrap_or_else(|| assembly.clone());
        std::fs::write(&output, text.chars().map(|letter| letter as u8).collect::<Vec<_>>())
            .with_context(|| format!("cannot write {}", output.display()))?;
        assemblies.push(assembly);
    }
    match invocation.finish(&assemblies) {
        Some(arguments) => Command::new(compiler).args(arguments).status().with_context(cannot_run),
        None => Ok(ExitStatus::default()),
    }
}
