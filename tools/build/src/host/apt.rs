//! Installing packages on a Debian host, without taking any away unasked.

use std::io::{IsTerminal, Write};
use std::process::Command;

use anyhow::{Result, ensure};

use super::process::{self, Run};
use super::{announce, remark};

/// The releases on which we install things, by version and by name.
const RELEASES: [(&str, &str); 2] = [("12", "bookworm"), ("13", "trixie")];

/// The name of the host's release, if it is one of those.
pub fn release() -> Option<&'static str> {
    release_in(&std::fs::read_to_string("/etc/os-release").ok()?)
}

fn release_in(os_release: &str) -> Option<&'static str> {
    let has = |wanted: &str| os_release.lines().any(|line| line == wanted);
    if !has("ID=debian") {
        return None;
    }
    let (_, name) =
        RELEASES.iter().find(|(version, _)| has(&format!("VERSION_ID=\"{version}\"")))?;
    Some(name)
}

/// Whether we can install things here.
pub fn is_usable() -> bool {
    release().is_some()
        && process::find("apt-get").is_some()
        && (process::is_root() || process::find("sudo").is_some())
}

fn apt_get() -> Command {
    let mut command = Command::new(if process::is_root() { "env" } else { "sudo" });
    command
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "--quiet", "--yes"])
        .stdout(std::io::stderr());
    command
}

/// Reads the lists of packages. A failure is only a warning, since the source that cannot be reached may
/// be one that we do not need. If we do need it, installing will fail.
pub fn update() {
    announce("Updating apt's lists");
    if let Err(error) = apt_get().arg("update").run() {
        remark(format_args!("warning: {error}"));
    }
}

/// What installing `packages` would remove.
pub fn removals(packages: &[&str]) -> Result<Vec<String>> {
    let mut command = Command::new("apt-get");
    command.env("LC_ALL", "C").args(["install", "--simulate", "--no-install-recommends"]);
    let steps = command.args(packages).read()?;
    let names = steps.lines().filter_map(|line| line.strip_prefix("Remv ")?.split(' ').next());
    Ok(names.map(Into::into).collect())
}

/// Installs `packages`, after saying so. If that would remove others, it asks first.
pub fn install(packages: &[&str]) -> Result<()> {
    let with = if process::is_root() { "apt-get" } else { "sudo apt-get" };
    let names = packages.join(" ");
    let removed = removals(packages)?;
    let cost = format!("installing {names} would remove {}", removed.join(" "));
    ensure!(
        removed.is_empty() || is_agreed(&cost)?,
        "{cost}. If you agree, run: {with} install {names}"
    );
    announce(format!("Installing with {with}: {names}"));
    let mut command = apt_get();
    command.args(["install", "--no-install-recommends"]).args(packages);
    if removed.is_empty() {
        command.arg("--no-remove");
    }
    command.run()
}

/// Without a terminal, the answer is no.
fn is_agreed(question: &str) -> Result<bool> {
    if !std::io::stdin().is_terminal() {
        return Ok(false);
    }
    write!(std::io::stderr(), "{question}. Go on? [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_debians_own_releases_are_known() {
        assert_eq!(release_in("ID=debian\nVERSION_ID=\"13\"\n"), Some("trixie"));
        assert_eq!(release_in("ID=debian\nVERSION_ID=\"11\"\n"), None);
        assert_eq!(release_in("ID=other\nVERSION_ID=\"12\"\n"), None);
    }
}
