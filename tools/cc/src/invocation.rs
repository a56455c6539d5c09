//! Splits one compiler command into steps: C to assembly, by way of IR if need be, and the rest.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use xomvisor_support::files;
use xomvisor_support::process::Run;

/// Flags whose value is the next argument.
const TAKE_VALUE: &[&str] = &[
    "-o",
    "-x",
    "-I",
    "-D",
    "-U",
    "-L",
    "-l",
    "-B",
    "-T",
    "-u",
    "-z",
    "-e",
    "-MF",
    "-MT",
    "-MQ",
    "-MJ",
    "-include",
    "-imacros",
    "-isystem",
    "-iquote",
    "-idirafter",
    "-isysroot",
    "-target",
    "-mllvm",
    "-Xclang",
    "-Xlinker",
    "-Xassembler",
    "-Xpreprocessor",
    "--param",
    "--sysroot",
];
/// Flags with which no code is generated.
const NO_CODE: &[&str] = &["-E", "-M", "-MM", "-fsyntax-only", "-###", "--version"];
/// The starts of flags that only the command which reads the C may see.
const FOR_SOURCE: &[&str] = &["-M", "-Wp,", "-include", "-imacros", "-std="];
/// The starts of more flags that the last command must not see.
const FOR_COMPILING: &[&str] = &["-mllvm", "-Xclang", "-g"];
/// Endings of source in other languages, which would go uninstrumented.
const OTHER_LANGUAGES: &[&str] =
    &["cc", "cp", "cpp", "cxx", "c++", "C", "ii", "m", "mm", "ll", "bc"];

/// Signing happens in x16 and x17. Where those are in use they wait in two reserved registers.
const ALL_FLAGS: &[&str] = &["-ffixed-x14", "-ffixed-x15"];
/// The compiler must not split or outline functions, or rely on their exact size. Clang is also to
/// pass inline assembly through as it is written.
const CLANG_FLAGS: &[&str] = &[
    "-fno-integrated-as",
    "-mno-outline",
    "-mllvm",
    "-aarch64-enable-compress-jump-tables=false",
    "-mllvm",
    "-aarch64-tbz-offset-bits=13",
    "-Qunused-arguments",
];
const GCC_FLAGS: &[&str] = &["-fno-reorder-blocks-and-partition", "-fno-jump-tables"];

/// For the back end, which must know the instructions.
const PAUTH_FLAGS: &[&str] = &["-Xclang", "-target-feature", "-Xclang", "+pauth"];
/// Clang's driver refuses these for Linux, so each goes straight to the compiler.
const BRANCH_OPTIONS: &[&str] = &[
    "-fptrauth-calls",
    "-fptrauth-intrinsics",
    "-fptrauth-indirect-gotos",
    "-faarch64-jump-table-hardening",
    "-disable-llvm-passes",
];
const IR_FLAGS: &[&str] = &["-fsanitize=kcfi", "-D__XOMVISOR_BRANCHES__", "-emit-llvm"];

enum Argument {
    /// A flag, as text, and the words that it was given in.
    Flag(String, Vec<OsString>),
    /// A C file, and the `-x` language in force for it.
    Source(PathBuf, String),
    /// Any other input, and the same.
    Input(OsString, String),
}

pub struct Invocation {
    arguments: Vec<Argument>,
    output: Option<PathBuf>,
    is_clang: bool,
}

impl Invocation {
    pub fn parse(compiler: &Path, words: &[OsString]) -> Result<Self> {
        let mut invocation = Self { arguments: Vec::new(), output: None, is_clang: false };
        let (mut words, mut language) =
            (expand_response_files(words)?.into_iter(), String::from("none"));
        while let Some(word) = words.next() {
            let text = word.to_string_lossy().into_owned();
            let value = TAKE_VALUE.contains(&&*text).then(|| words.next()).flatten();
            let joined = || value.clone().unwrap_or_else(|| text[2..].into());
            match &*text {
                _ if text.starts_with("-x") => language = joined().to_string_lossy().into_owned(),
                _ if text.starts_with("-o") => invocation.output = Some(joined().into()),
                _ if text.starts_with('-') && text != "-" => invocation
                    .arguments
                    .push(Argument::Flag(text, [word].into_iter().chain(value).collect())),
                _ => invocation.arguments.push(classify(word, &language)?),
            }
        }
        // Code that asks for no protection gets none: the kernel's earliest runs before it has keys.
        if NO_CODE.iter().any(|flag| invocation.has(flag))
            || invocation.last("-mbranch-protection=") == Some("none")
        {
            invocation.arguments.clear();
        }
        if invocation.sources().next().is_some() {
            invocation.refuse_unsafe_flags()?;
            invocation.is_clang = is_clang(compiler)?;
        }
        Ok(invocation)
    }

    fn refuse_unsafe_flags(&self) -> Result<()> {
        let lto = self
            .flags()
            .filter(|flag| flag.starts_with("-flto") || *flag == "-fno-lto")
            .last()
            .filter(|flag| *flag != "-fno-lto");
        let split = [
            "-emit-llvm",
            "-fsplit-machine-functions",
            "-fbasic-block-sections=all",
            "-gsplit-dwarf",
        ]
        .into_iter()
        .find(|flag| self.has(flag));
        match lto.or(split) {
            Some(flag) => bail!("code built with {flag} cannot be instrumented: remove that flag"),
            None => Ok(()),
        }
    }

    fn flags(&self) -> impl Iterator<Item = &str> {
        self.arguments.iter().filter_map(|argument| {
            if let Argument::Flag(text, _) = argument { Some(&**text) } else { None }
        })
    }

    fn has(&self, flag: &str) -> bool {
        self.flags().any(|given| given == flag)
    }

    fn last(&self, prefix: &str) -> Option<&str> {
        self.flags().filter_map(|flag| flag.strip_prefix(prefix)).last()
    }

    /// The C files to instrument.
    pub fn sources(&self) -> impl Iterator<Item = &Path> {
        self.arguments.iter().filter_map(|argument| {
            if let Argument::Source(path, _) = argument { Some(&**path) } else { None }
        })
    }

    pub fn is_clang(&self) -> bool {
        self.is_clang
    }

    pub fn has_bti(&self) -> bool {
        self.last("-mbranch-protection=")
            .is_some_and(|kinds| kinds.contains("bti") || kinds == "standard")
    }

    fn output_for(&self, source: &Path, extension: &str) -> PathBuf {
        self.output.clone().unwrap_or_else(|| {
            Path::new(source.file_name().unwrap_or_default()).with_extension(extension)
        })
    }

    /// Where the user wants the assembly, if that is what they asked for.
    pub fn assembly_output(&self, source: &Path) -> Option<PathBuf> {
        let output = self.has("-S").then(|| self.output_for(source, "s"))?;
        Some(if output == Path::new("-") { "/dev/stdout".into() } else { output })
    }

    /// The arguments that compile `source` to the file `assembly`.
    pub fn compile(&self, source: &Path, assembly: &Path) -> Vec<OsString> {
        let mut words: Vec<OsString> = Vec::new();
        for argument in &self.arguments {
            match argument {
                Argument::Flag(text, given) if text != "-c" && !text.starts_with("-Wa,") => {
                    words.extend(given.clone())
                }
                Argument::Source(path, language) if path == source => {
                    words.extend(["-x".into(), language.into(), path.into()])
                }
                _ => {}
            }
        }
        // These default to names made from the output, which is ours.
        if self.has("-MD") || self.has("-MMD") {
            let object = self.output_for(source, "o");
            if self.last("-MF").is_none() {
                words.extend(["-MF".into(), object.with_extension("d").into()]);
            }
            if self.last("-MT").or(self.last("-MQ")).is_none() {
                words.extend(["-MQ".into(), object.into()]);
            }
        }
        self.add_code_generation(words, assembly)
    }

    /// The arguments that compile `source` to the file `ir`, not yet optimised.
    pub fn compile_to_ir(&self, source: &Path, ir: &Path) -> Vec<OsString> {
        let options = BRANCH_OPTIONS.iter().flat_map(|option| ["-Xclang", option]);
        let flags = [PAUTH_FLAGS, IR_FLAGS].concat().into_iter().chain(options);
        self.compile(source, ir).into_iter().chain(flags.map(Into::into)).collect()
    }

    /// The arguments that optimise `ir`, and compile it to the file `assembly`.
    pub fn compile_ir(&self, ir: &Path, assembly: &Path) -> Vec<OsString> {
        let mut words: Vec<OsString> = PAUTH_FLAGS.iter().map(Into::into).collect();
        for argument in &self.arguments {
            if let Argument::Flag(text, given) = argument
                && text != "-c"
                && !FOR_SOURCE.iter().chain(&["-Wa,"]).any(|start| text.starts_with(start))
            {
                words.extend(given.clone());
            }
        }
        words.extend(["-x".into(), "ir".into(), ir.into()]);
        self.add_code_generation(words, assembly)
    }

    fn add_code_generation(&self, mut words: Vec<OsString>, output: &Path) -> Vec<OsString> {
        words.extend(
            ALL_FLAGS
                .iter()
                .chain(if self.is_clang { CLANG_FLAGS } else { GCC_FLAGS })
                .map(Into::into),
        );
        words.push(
            format!(
                "-mbranch-protection=pac-ret+b-key{}",
                if self.has_bti() { "+bti" } else { "" }
            )
            .into(),
        );
        words.extend(["-S".into(), "-o".into(), output.into()]);
        words
    }

    /// The arguments that do the rest, with an assembly file in place of each source. `None` if
    /// there is no more to do.
    pub fn finish(&self, assemblies: &[PathBuf]) -> Option<Vec<OsString>> {
        let (mut words, mut assemblies) = (Vec::<OsString>::new(), assemblies.iter());
        for argument in &self.arguments {
            match argument {
                Argument::Flag(text, _)
                    if FOR_SOURCE
                        .iter()
                        .chain(FOR_COMPILING)
                        .any(|start| text.starts_with(start))
                        && !text.starts_with("-gz") => {}
                Argument::Flag(_, given) => words.extend(given.clone()),
                Argument::Source(..) => {
                    words.extend(["-x".into(), "assembler".into(), assemblies.next()?.into()])
                }
                Argument::Input(file, language) => {
                    words.extend(["-x".into(), language.into(), file.clone()])
                }
            }
        }
        words.extend(self.output.iter().flat_map(|output| ["-o".into(), output.into()]));
        words.extend(self.is_clang.then(|| "-Qunused-arguments".into()));
        (!self.has("-S")).then_some(words)
    }
}

fn classify(file: OsString, language: &str) -> Result<Argument> {
    let extension =
        Path::new(&file).extension().and_then(|extension| extension.to_str()).unwrap_or_default();
    match (language, extension) {
        ("c" | "cpp-output", _) | ("none", "c" | "i") => {
            Ok(Argument::Source(file.into(), language.into()))
        }
        _ if language.contains("c++") && !language.ends_with("header")
            || language == "none" && OTHER_LANGUAGES.contains(&extension) =>
        {
            bail!("{} is not C, and only C can be instrumented", file.display())
        }
        _ => Ok(Argument::Input(file, language.into())),
    }
}

fn expand_response_files(words: &[OsString]) -> Result<Vec<OsString>> {
    let mut expanded = Vec::new();
    for word in words {
        match word.to_str().and_then(|word| word.strip_prefix('@')) {
            Some(file) => match shlex::split(&files::read_text(Path::new(file))?) {
                Some(inner) if !inner.iter().any(|word| word.starts_with('@')) => {
                    expanded.extend(inner.into_iter().map(OsString::from))
                }
                _ => bail!(
                    "{file} has an open quotation or names another response file: put its flags on the command line"
                ),
            },
            None => expanded.push(word.clone()),
        }
    }
    Ok(expanded)
}

/// Asks the compiler only if its name does not tell.
fn is_clang(compiler: &Path) -> Result<bool> {
    let name = compiler.file_name().unwrap_or_default().to_string_lossy();
    if name.contains("clang") || name.contains("gcc") {
        return Ok(name.contains("clang"));
    }
    Ok(Command::new(compiler).arg("--version").read()?.contains("clang"))
}
