//! Counts the function-pointer members that the default kernel assigns at run time, with Clang's
//! AST matchers over every C file of the build.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xomvisor::build::pointers::Rewriter;
use xomvisor::host::packages::{self, Need};
use xomvisor::host::process::{self, Run};
use xomvisor::host::{announce, files};
use xomvisor::needs;

use crate::project;

const NEEDS: &[Need] = needs!["clang-tools-19" => "clang-query-19"];

/// Matches `object.member = value`, and the same through `WRITE_ONCE()`. `SIGNED` stands for the
/// names of the protected members.
const QUERY: &str = r#"
set output diag
set bind-root false
let field fieldDecl(
    hasType(hasCanonicalType(pointerType(pointee(functionType())))),
    hasDeclContext(recordDecl().bind("type")),
    optionally(fieldDecl(hasAnyName(SIGNED)).bind("signed"))).bind("member")
let access memberExpr(member(field))
let once unaryOperator(hasOperatorName("*"), hasUnaryOperand(ignoringParenCasts(
    unaryOperator(hasOperatorName("&"), hasUnaryOperand(ignoringParens(access))))))
match binaryOperator(hasOperatorName("="), hasLHS(ignoringParenCasts(anyOf(access, once))))
"#;

/// A declaration that the query has bound: the binding's name, and its place in the source.
type Binding = (String, String);

pub fn run() -> Result<()> {
    packages::ensure(&[NEEDS])?;
    let kernel = crate::build()?;
    let rewriter = Rewriter::new(project())?;
    let signed: Vec<_> = rewriter
        .members()
        .iter()
        .map(|member| format!("\"{}::{}\"", member.owner, member.name))
        .collect();
    let folder = tempfile::tempdir()?;
    files::update(
        &folder.path().join("query"),
        QUERY.replace("SIGNED", &signed.join(", ")).as_bytes(),
    )?;
    // With this off, the accessors are plain assignments again.
    files::update(&folder.path().join("plain.h"), b"#undef CONFIG_XOMVISOR_POINTERS\n")?;

    let units = units(&kernel.objects, &folder.path().join("plain.h"))?;
    announce(format!("Parsing {} files", units.len()));
    let search = |share: &[Unit]| -> Result<Vec<_>> {
        share
            .iter()
            .map(|unit| unit.search(&kernel.objects, &folder.path().join("query")))
            .collect()
    };
    let found = std::thread::scope(|scope| {
        let shares = units.chunks(units.len().div_ceil(process::jobs()));
        let workers: Vec<_> = shares.map(|share| scope.spawn(|| search(share))).collect();
        let results = workers.into_iter().map(|worker| worker.join().expect("a worker panicked"));
        results.collect::<Result<Vec<_>>>()
    })?;

    let found: BTreeSet<Binding> = found.into_iter().flatten().flatten().collect();
    let [members, types, signed] = ["member", "type", "signed"]
        .map(|name| found.iter().filter(|(binding, _)| binding == name).count());
    println!("{members} function-pointer members, in {types} types, are assigned at run time");
    println!("{signed} of them are signed ({:.1}%)", 100.0 * signed as f64 / members as f64);
    Ok(())
}

/// One C file, and the flags that it was compiled with.
struct Unit {
    source: PathBuf,
    flags: Vec<String>,
}

/// The C files of a build tree, from the commands that Kbuild has saved. `header` is included after
/// the configuration.
fn units(objects: &Path, header: &Path) -> Result<Vec<Unit>> {
    let mut units = Vec::new();
    for file in
        files::list(objects)?.iter().filter(|file| file.to_string_lossy().ends_with(".o.cmd"))
    {
        let saved = files::read_text(&objects.join(file))?;
        let command = saved.lines().next().and_then(|line| line.split(" ; ").next());
        let words = shlex::split(command.unwrap_or_default()).unwrap_or_default();
        // What comes before the first is the wrapper, the compiler and its dependency file.
        let position = |wanted: &str| words.iter().position(|word| word == wanted);
        let (Some(start), Some(end)) = (position("-nostdinc"), position("-c")) else { continue };
        let source = words[end..].iter().find(|word| word.ends_with(".c"));
        let configuration = words.iter().position(|word| word.ends_with("/kconfig.h"));
        if let (Some(source), Some(configuration), Some(_)) =
            (source, configuration, position("-D__KERNEL__"))
        {
            let include = ["-include".to_owned(), header.display().to_string()];
            let flags =
                [&words[start..=configuration], &include, &words[configuration + 1..end]].concat();
            units.push(Unit { source: source.into(), flags });
        }
    }
    ensure!(!units.is_empty(), "{} has no compiled C files", objects.display());
    Ok(units)
}

impl Unit {
    fn search(&self, objects: &Path, query: &Path) -> Result<Vec<Binding>> {
        let mut command = Command::new("clang-query-19");
        command.current_dir(objects).arg("-f").arg(query).arg(objects.join(&self.source));
        let report = command.arg("--").args(&self.flags).arg("-w").read();
        let report = report.with_context(|| format!("cannot search {}", self.source.display()))?;
        let binding = |line: &str| {
            let (place, name) = line.strip_suffix("\" binds here")?.split_once(": note: \"")?;
            // One header is reached by several relative paths.
            let (file, position) = place.split_once(':')?;
            let file = objects.join(file).canonicalize().unwrap_or(file.into());
            Some((name.to_owned(), format!("{}:{position}", file.display())))
        };
        Ok(report.lines().filter_map(binding).collect())
    }
}
