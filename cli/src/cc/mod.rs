//! The compiler wrapper. It has stock Clang or GCC emit assembly with `pac-ret`, puts a stronger
//! modifier in place of SP, and assembles the result.

mod invocation;
mod line;
pub mod number;
mod returns;
mod statics;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};

use self::invocation::Invocation;
use crate::host::cache::Key;
use crate::host::files;

/// What a return address is bound to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Modifier {
    /// The low 32 bits of SP and of the function's address.
    #[default]
    Function,
    /// The low 48 bits of SP and a number that no other function has. Run `xomvisor number` on the
    /// linked program.
    Number,
    /// SP alone, as compilers do it.
    Sp,
    /// The low 16 bits of SP and a 48-bit number for the function, as in PARTS.
    Parts,
}

/// How to instrument.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// What each return address is bound to.
    #[arg(long, value_enum, default_value_t)]
    pub modifier: Modifier,
    /// Use only instructions that a CPU without pointer authentication treats as NOPs.
    #[arg(long)]
    pub hint_space: bool,
    /// Let this function save its return address unsigned, as an attribute may ask.
    #[arg(long, value_name = "FUNCTION")]
    pub allow_unsigned: Vec<String>,
}

/// What is known of one translation unit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unit<'a> {
    /// Its source file, which tells its static functions from another's.
    pub name: &'a str,
    /// Whether it is compiled for BTI.
    pub bti: bool,
}

/// Instruments a compiler's assembly.
pub fn rewrite(assembly: &str, unit: Unit, options: &Options) -> Result<String> {
    statics::collect(&returns::sign(assembly, unit, options)?)
}

/// Changes whenever the wrapper's code does, so that builds know to start again.
pub fn revision() -> Key {
    let sources = [
        include_str!("mod.rs"),
        include_str!("invocation.rs"),
        include_str!("line.rs"),
        include_str!("number.rs"),
        include_str!("returns.rs"),
        include_str!("statics.rs"),
    ];
    let code = sources
        .iter()
        .flat_map(|source| source.lines())
        .filter(|line| !line.trim_start().starts_with("//"));
    Key::default().with(code.flat_map(str::split_whitespace).collect::<String>())
}

/// Does what `compiler arguments...` would, with the instrumentation. Returns the compiler's status.
pub fn run(compiler: &Path, arguments: &[OsString], options: &Options) -> Result<ExitStatus> {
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
        let text = rewrite(&text, unit, options)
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
