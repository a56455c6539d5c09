//! Follows `docs/walk-through.md` as a reader would. Every file, command and expected line comes from
//! the page, so the page cannot drift from what works.
//!
//! - A `console` block is a session. `$ ` starts a command for the host, and `# ` one for the guest.
//! - The lines below a command must appear in its output, in that order. `...` stands for any text.
//! - A command must succeed, unless it ends in the comment `# fails`. Then it must fail.
//! - Any other block is a file, whose name ends the paragraph before it, as in "`hello/Kbuild`:".

use regex::Regex;

use super::*;

const PAGE: &str = "docs/walk-through.md";

/// The command after which the prompt is the guest's.
const BOOT: &str = "xomvisor run";
/// The guest's command after which it is the host's again.
const LEAVE: &str = "exit";

/// One thing that the reader does.
#[derive(Debug, PartialEq, Eq)]
enum Step<'a> {
    Save { name: &'a str, contents: &'a str },
    Host(Typed<'a>),
    Guest(Typed<'a>),
}

/// A command, and what the page shows below it.
#[derive(Debug, PartialEq, Eq)]
struct Typed<'a> {
    command: &'a str,
    shown: Vec<&'a str>,
}

impl Typed<'_> {
    /// Says how the outcome of the command differs from the page, if it does.
    fn compare(&self, succeeded: bool, output: &str) -> Result<(), String> {
        if succeeded == self.command.ends_with("# fails") {
            return Err(if succeeded { "it succeeded" } else { "it failed" }.into());
        }
        let mut printed = output.lines();
        for shown in self.shown.iter().filter(|line| **line != "...") {
            let parts: Vec<_> = shown.split("...").map(regex::escape).collect();
            let pattern = Regex::new(&format!("^{}$", parts.join(".*"))).unwrap();
            if !printed.any(|line| pattern.is_match(line)) {
                return Err(format!("it did not print `{shown}`"));
            }
        }
        Ok(())
    }

    fn assert_as_shown(&self, succeeded: bool, output: &str) {
        println!("> {}\n{output}", self.command);
        if let Err(difference) = self.compare(succeeded, output) {
            panic!("{PAGE} is wrong about `{}`: {difference}", self.command);
        }
    }
}

fn parse(page: &str) -> Vec<Step<'_>> {
    // Prose and blocks alternate between the fences.
    let parts: Vec<_> = page.split("```").collect();
    let mut steps = Vec::new();
    for [prose, block] in parts.as_chunks().0 {
        let (language, contents) = block.split_once('\n').expect("a fence has a line of its own");
        if language == "console" {
            steps.extend(parse_session(contents));
        } else {
            let name = prose.trim_end().strip_suffix("`:").and_then(|it| it.rsplit('`').next());
            let name = name.unwrap_or_else(|| panic!("no session, and no file:\n{contents}"));
            steps.push(Step::Save { name, contents });
        }
    }
    steps
}

fn parse_session(session: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for line in session.lines() {
        if let Some(command) = line.strip_prefix("$ ") {
            steps.push(Step::Host(Typed { command, shown: Vec::new() }));
        } else if let Some(command) = line.strip_prefix("# ") {
            steps.push(Step::Guest(Typed { command, shown: Vec::new() }));
        } else if let Some(Step::Host(typed) | Step::Guest(typed)) = steps.last_mut() {
            typed.shown.push(line);
        } else {
            panic!("`{line}` is the output of no command");
        }
    }
    steps
}

/// An empty folder, and the machine that the reader has booted from it.
struct Reader {
    desk: Desk,
    guest: Option<Console>,
}

impl Reader {
    fn new() -> Self {
        // Kbuild cannot work in a folder whose name has spaces, as that of the usual desk does.
        let desk = Desk(TempDir::new().unwrap());
        std::fs::create_dir(desk.path("tmp")).unwrap();
        Self { desk, guest: None }
    }

    fn follow(&mut self, step: &Step) {
        match step {
            Step::Save { name, contents } => {
                std::fs::create_dir_all(self.desk.path(name).parent().unwrap()).unwrap();
                self.desk.write(name, contents);
            }
            Step::Host(typed) => self.type_on_host(typed),
            Step::Guest(typed) => self.type_in_guest(typed),
        }
    }

    fn type_on_host(&mut self, typed: &Typed) {
        assert!(self.guest.is_none(), "the guest still has the terminal at `{}`", typed.command);
        if typed.command.starts_with(BOOT) {
            let guest = self.guest.insert(self.desk.boot(typed.command));
            guest.await_shell().unwrap();
            typed.assert_as_shown(true, guest.log());
        } else {
            let ended = self.desk.attempt(&format!("exec 2>&1; {}", typed.command));
            typed.assert_as_shown(ended.status == 0, &ended.output);
        }
    }

    fn type_in_guest(&mut self, typed: &Typed) {
        let Some(guest) = &mut self.guest else { panic!("no guest runs at `{}`", typed.command) };
        let (output, status) = shell(guest, typed.command);
        if typed.command == LEAVE {
            typed.assert_as_shown(guest.wait().unwrap().success(), &output);
            self.guest = None;
        } else {
            assert!(status.is_some(), "the machine stopped at `{}`:\n{output}", typed.command);
            typed.assert_as_shown(status == Some(0), &output);
        }
    }
}

#[test]
fn the_walk_through_works_as_it_is_written() {
    let page = std::fs::read_to_string(repository(PAGE)).unwrap();
    let steps = parse(&page);
    assert!(steps.iter().any(|step| matches!(step, Step::Guest(_))), "{PAGE} boots nothing");

    let mut reader = Reader::new();
    for step in &steps {
        reader.follow(step);
    }
    assert!(reader.guest.is_none(), "{PAGE} leaves a guest running");
}

#[test]
fn a_walk_through_that_is_wrong_is_noticed() {
    let steps = parse("```console\n$ count\none ... three\n...\nfour\n# false  # fails\n```\n");
    let [Step::Host(count), Step::Guest(failure)] = &steps[..] else { panic!("{steps:?}") };

    assert_eq!(count.compare(true, "zero\none two three\nfour\n"), Ok(()));
    assert!(count.compare(false, "one two three\nfour\n").is_err(), "the status");
    assert!(count.compare(true, "one two three\n").is_err(), "a missing line");
    assert!(count.compare(true, "one two three\nfourteen\n").is_err(), "a part of a line");
    assert!(count.compare(true, "four\none two three\n").is_err(), "the order");
    assert_eq!(failure.compare(false, ""), Ok(()));
    assert!(failure.compare(true, "").is_err(), "a success");
}
