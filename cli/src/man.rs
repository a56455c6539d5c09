//! The man page. It is made from the definitions that `--help` prints, so the two cannot disagree.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;

/// What follows the commands, in roff.
const CLOSING_SECTIONS: &str = include_str!("man.roff");

/// One of `clap_mangen`'s methods that write a section.
type Section = fn(&Man, &mut dyn Write) -> io::Result<()>;

/// One page for `command` and all its subcommands, in roff.
pub fn page(command: Command) -> Result<String> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());

    let mut page = render(&man, Man::render_title)?;
    page += &format!(".SH NAME\n{}", body(&man, Man::render_name_section)?);
    page += &format!(".SH SYNOPSIS\n{}", synopsis(&command)?);
    page += &format!(".SH DESCRIPTION\n{}", body(&man, Man::render_description_section)?);
    page += &details(&command)?;
    page += ".SH COMMANDS\n";
    page += &subcommands(&command)?;
    Ok(page + CLOSING_SECTIONS)
}

/// A subsection for each command below `parent`. One that only groups others, as `kernel` does, gets none.
fn subcommands(parent: &Command) -> Result<String> {
    let mut text = String::new();
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        if command.has_subcommands() {
            text += &subcommands(command)?;
            continue;
        }
        let man = Man::new(command.clone());
        let name = command.get_bin_name().unwrap_or(command.get_name());
        text += &format!(".SS {name}\n{}", synopsis(command)?);
        text += &format!(".PP\n{}", body(&man, Man::render_description_section)?);
        text += &details(command)?;
    }
    Ok(text)
}

/// The usage line of `--help`. `clap_mangen`'s own would leave out each option's value, and the `--` of `run`.
fn synopsis(command: &Command) -> Result<String> {
    let usage = command.clone().render_usage().to_string();
    let line = usage.trim_start_matches("Usage: ").to_owned();
    body(&Man::new(command.clone().override_usage(line)), Man::render_synopsis_section)
}

/// A command's options, and the notes that `--help` prints after them.
fn details(command: &Command) -> Result<String> {
    let man = Man::new(command.clone());
    let mut text = body(&man, Man::render_options_section)?;
    if command.get_after_help().is_some() {
        text += &format!(".PP\n{}", body(&man, Man::render_extra_section)?);
    }
    Ok(text)
}

/// A section without its heading, and without the preamble that `clap_mangen` puts before each.
fn body(man: &Man, section: Section) -> Result<String> {
    let whole = render(man, section)?;
    let (_preamble, rest) = whole.split_once(".SH ").context("a section has no heading")?;
    let (_heading, body) = rest.split_once('\n').context("a section has no body")?;
    Ok(body.into())
}

fn render(man: &Man, section: Section) -> Result<String> {
    let mut bytes = Vec::new();
    section(man, &mut bytes)?;
    Ok(String::from_utf8(bytes)?)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::Cli;

    /// The part of the man page that is about one command, with its hyphens as a reader sees them.
    fn subsection(name: &str) -> Option<String> {
        let page = page(Cli::command()).unwrap().replace(r"\-", "-");
        let (_, rest) = page.split_once(&format!("\n.SS {name}\n"))?;
        rest.split("\n.S").next().map(Into::into)
    }

    /// Returns how many options it has looked for.
    fn assert_described(name: &str, command: &Command) -> usize {
        if command.has_subcommands() {
            let shown = command.get_subcommands().filter(|it| !it.is_hide_set());
            return shown
                .map(|it| assert_described(&format!("{name} {}", it.get_name()), it))
                .sum();
        }
        let text = subsection(name).unwrap_or_else(|| panic!("`{name}` is missing"));
        let shown = command.get_arguments().filter(|it| !it.is_hide_set());
        let options: Vec<_> = shown.filter_map(|it| it.get_long()).collect();
        for option in &options {
            assert!(text.contains(&format!(r"\fB--{option}\fR")), "no --{option} in:\n{text}");
        }
        options.len()
    }

    #[test]
    fn the_man_page_describes_each_option_under_its_command() {
        assert!(assert_described("xomvisor", &Cli::command()) > 30);
        let run = subsection("xomvisor run").unwrap();
        assert!(run.contains("[-- <COMMAND>...]") && run.contains("Exit status: 0, or 1"), "{run}");
    }

    #[test]
    fn the_man_page_leaves_out_what_help_hides() {
        assert_eq!(subsection("xomvisor approver"), None);
        assert!(!subsection("xomvisor approve").unwrap().contains("while-building"));
    }
}
