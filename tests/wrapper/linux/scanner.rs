//! LLVM's gadget scanner, as an outside judge of the default kernel.
//!
//! It crashes on the kernel's assembly, so it gets all the C, linked again. `xomvisor check` audits both.

use std::collections::BTreeMap;

use object::{Object, ObjectSection, ObjectSymbol};
use regex::Regex;
use xomvisor::kernel_file::{self, Elf};

use crate::*;

/// One report.
#[derive(Debug)]
struct Gadget {
    kind: String,
    function: String,
    address: u64,
    /// The instruction, and then those that the scanner blames.
    instructions: Vec<String>,
}

/// `mvn x16, xN, asr #48` with N masked, `cbz x16, .+8` and `udf #0x584d`, or the same with x17.
const CHECK: [(u32, u32); 3] = [(0xffe0_fffe, 0xaaa0_c3f0), (!1, 0xb400_0050), (!0, 0x584d)];
/// `csel x16, x16, xzr, ls`.
const CLAMP: (u32, u32) = (!0, 0x9a9f_9210);
/// `movk x17, #N, lsl #48`, with all but the top 4 bits of N masked.
const BLEND: (u32, u32) = (0xfffe_001f, 0xf2e0_0011);
const AUTHENTICATE: (u32, u32) = (0xffff_f000, 0xdac1_1000);
/// `autia x30`, with any modifier.
const AUTHENTICATE_LR: (u32, u32) = (0xffff_fc1f, 0xdac1_101e);
/// `orr x16, xN, #1 << 55` and `mov x17, #N`, which come before a branch through a pointer.
const PREPARE_BRANCH: [(u32, u32); 2] = [(0xffff_fc1f, 0xb249_0010), (0xffe0_001f, 0xd280_0011)];

/// The excuse for a report in which the scanner blames no instruction, and the code just before says nothing.
const NO_PATH: &str =
    "the scanner has found no path to it, and its function authenticates each LR that it loads";
/// The default kernel has about 440.
const MOST_WITH_NO_PATH: usize = 500;

fn is(word: u32, (mask, pattern): (u32, u32)) -> bool {
    word & mask == pattern
}

/// Whether it is an `ldr` or an `ldp` into x30.
fn loads_lr(word: u32) -> bool {
    let (is_single, is_pair) =
        (is(word, (0xfec0_0000, 0xf840_0000)), is(word, (0xfe40_0000, 0xa840_0000)));
    (is_single || is_pair) && word & 31 == 30 || is_pair && word >> 10 & 31 == 30
}

/// Branches share their class with system instructions, such as `nop`.
fn is_branch(word: u32) -> bool {
    is(word, (0x1c00_0000, 0x1400_0000)) && word >> 24 != 0xd5
}

/// Whether the function at an address authenticates LR after each load of it, before any branch.
fn authenticates_each_lr(elf: &Elf, address: u64) -> bool {
    let Some(function) = elf.symbols().find(|it| address.wrapping_sub(it.address()) < it.size())
    else {
        return false;
    };
    let section = elf.section_by_index(function.section_index().unwrap()).unwrap();
    let code = section.data_range(function.address(), function.size()).unwrap().unwrap();
    let mut is_unchecked = false;
    for word in code.as_chunks().0.iter().copied().map(u32::from_le_bytes) {
        if loads_lr(word) {
            is_unchecked = true;
        } else if is(word, AUTHENTICATE_LR) {
            is_unchecked = false;
        } else if is_unchecked && is_branch(word) {
            return false;
        }
    }
    !is_unchecked
}

impl Gadget {
    /// Why it is harmless, if a rule says so.
    fn excuse(&self, elf: &Elf) -> Option<&'static str> {
        let section =
            elf.sections().find(|it| self.address.wrapping_sub(it.address()) < it.size())?;
        let (code, offset) = (section.data().ok()?, (self.address - section.address()) as usize);
        let has = |distance: isize, patterns: &[(u32, u32)]| {
            let start = offset.checked_add_signed(4 * distance).and_then(|at| code.get(at..));
            let mut words = start.unwrap_or_default().as_chunks().0.iter();
            patterns
                .iter()
                .all(|it| words.next().is_some_and(|word| is(u32::from_le_bytes(*word), *it)))
        };
        // The new modifier takes one instruction, or two.
        let follows_check =
            [-5, -6].into_iter().any(|at| has(at, &[AUTHENTICATE]) && has(at + 1, &CHECK));
        let checks_lr = |at: isize| has(at, &[AUTHENTICATE_LR]) && has(at + 1, &CHECK);
        let follows_check_of_lr = checks_lr(-4) || checks_lr(-6) && has(-2, &PREPARE_BRANCH);
        let is_for_data = (4..7).any(|top| has(-1, &[(BLEND.0, BLEND.1 | top << 17)]));
        let (instruction, blamed) = self.instructions.split_first()?;

        Some(match (&*self.kind, &**instruction) {
            _ if section.name() == Ok(".init.text") => "it is freed before lockdown",
            ("authentication oracle", _) if has(1, &CHECK) => {
                "the next three instructions stop at a failure, which EL2 counts"
            }
            ("signing oracle", _) if follows_check => {
                "it signs what has just passed an authentication, by that same check"
            }
            ("signing oracle", _) if self.function.starts_with("__copy_") => {
                "it moves a signature by XOR, with exceptions masked: a wrong one stays wrong"
            }
            ("signing oracle", "pacia x16, x17") if is_for_data => {
                "it binds a data pointer, and each function pointer behind that has its own signature"
            }
            ("signing oracle", "pacia x30, x16") if blamed == ["bl do_exit"] => {
                "the scanner takes that call to return, and it never does"
            }
            ("untrusted link register", _) if follows_check_of_lr => {
                "LR has just passed an authentication, by a check that the scanner does not know"
            }
            // Such a path goes by a switch, a static key, a fix-up or a warning.
            ("signing oracle", "pacia x30, x16")
            | ("non-protected ret" | "untrusted link register", _)
                if blamed.is_empty() && authenticates_each_lr(elf, self.address) =>
            {
                NO_PATH
            }
            ("non-protected ret" | "untrusted link register", _)
                if !blamed.is_empty()
                    && blamed.iter().all(|it| it.starts_with("b "))
                    && authenticates_each_lr(elf, self.address) =>
            {
                "in a switch the scanner takes another case's tail call to return, with LR changed"
            }
            ("non-protected ret", _) if blamed == ["mov x30, x16"] => {
                "LR has waited in x16, which an exception's signature covers"
            }
            ("non-protected call", "br x16") if has(-6, &[CLAMP]) => {
                "a switch clamps its index in x16, and its table is sealed"
            }
            ("untrusted link register", "braa x16, x17") if self.function == "___bpf_prog_run" => {
                "it is a computed goto, and no tail call"
            }
            _ => return None,
        })
    }
}

/// Links some objects, and returns what the scanner finds there: each gadget, with its excuse.
fn scan(objects: &[String]) -> Vec<(Gadget, Option<&'static str>)> {
    let folder = Folder::new();
    folder.write("objects", &objects.join("\n"));
    let link = ["ld.lld-22", "-shared", "-Bsymbolic", "-z", "notext", "--noinhibit-exec"];
    folder.run(&[&link, &["@objects", "-o", "kernel.so"]]);
    let report = folder.run(&[&["llvm-bolt-binary-analysis-22", "--scanners=pauth", "kernel.so"]]);

    let title =
        Regex::new(r"^([a-z -]+) found .*?in function ([\w.]+).* at address (\w+)").unwrap();
    let named = Regex::new(r"(?m)^  (?:The instruction is|\d+\.) +\w+: \t(.*?)( # |$)").unwrap();
    let gadget = |text: &str| {
        let [kind, function, address] = title.captures(text).expect(text).extract().1;
        Gadget {
            kind: kind.into(),
            function: function.into(),
            address: u64::from_str_radix(address, 16).unwrap(),
            instructions: named.captures_iter(text).map(|it| it[1].replace('\t', " ")).collect(),
        }
    };
    let file = folder.read("kernel.so");
    let elf = kernel_file::parse_elf(&file).unwrap();
    assert!(elf.symbols().any(|symbol| symbol.name() == Ok("do_dentry_open")));
    // A warning says only that it cannot reach some block.
    let reports = report.split("GS-PAUTH: ").skip(1).filter(|text| !text.starts_with("Warning"));
    let judge = |gadget: Gadget| {
        let excuse = gadget.excuse(&elf);
        (gadget, excuse)
    };
    reports.map(gadget).map(judge).collect()
}

/// The objects that a kernel is linked from.
fn objects_of(kernel: &str) -> Vec<String> {
    let archives = ["vmlinux.a", "lib/lib.a"].map(|name| built(kernel).join(name));
    let list = |archive: &std::path::PathBuf| {
        Folder::new().run(&[&["llvm-ar-22", "t", archive.to_str().unwrap()]])
    };
    let mut objects: Vec<_> =
        archives.iter().map(list).collect::<String>().lines().map(String::from).collect();
    objects.sort();
    objects.dedup();
    objects
}

/// Kbuild records each object's source beside it.
fn is_assembly(object: &str) -> bool {
    let (folder, name) = object.rsplit_once('/').unwrap();
    let record = std::fs::read_to_string(format!("{folder}/.{name}.cmd")).unwrap();
    record.lines().any(|line| line.starts_with("source_") && line.ends_with(".S"))
}

#[test]
fn every_gadget_that_llvms_scanner_finds_is_harmless_by_a_rule() {
    let mut objects = objects_of("build");
    // The code in `pi/` runs once, before the kernel has keys.
    objects.retain(|object| !is_assembly(object) && !object.ends_with(".pi.o"));
    for object in &objects {
        let binary = Binary::parse(&std::fs::read(object).unwrap()).unwrap();
        assert!(binary.has_signed_branches(), "{object}");
    }

    let (mut counts, mut unexplained) = (BTreeMap::<_, usize>::new(), Vec::new());
    for (gadget, excuse) in scan(&objects) {
        match excuse {
            Some(excuse) => *counts.entry(excuse).or_default() += 1,
            None => unexplained.push(gadget),
        }
    }
    println!("{counts:#?}");
    assert!(unexplained.is_empty() && !counts.is_empty(), "{unexplained:#?}");
    assert!(counts.get(NO_PATH).is_none_or(|count| *count <= MOST_WITH_NO_PATH), "{counts:#?}");
}

#[test]
fn control_a_report_that_blames_nothing_is_excused_only_if_lr_is_authenticated() {
    let (load, authenticate) = ("ldp x29, x30, [sp], #16", "autia x30, x16");
    let check = "mvn x16, x30, asr #48; cbz x16, .+8; udf #0x584d";
    for (kind, code, last, is_harmless) in [
        ("non-protected ret", String::new(), "ret", true),
        ("non-protected ret", format!("{load}; {authenticate}"), "ret", true),
        ("non-protected ret", load.into(), "ret", false),
        ("non-protected ret", "ldr x30, [sp]".into(), "ret", false),
        ("non-protected ret", format!("{load}; cbz x0, 1f; {authenticate}"), "ret", false),
        ("untrusted link register", format!("{load}; {authenticate}; {check}"), "b .", true),
        ("untrusted link register", format!("{load}; {check}"), "b .", false),
        ("signing oracle", load.into(), "pacia x30, x16", false),
    ] {
        let folder = Folder::new();
        folder.write("f.s", &format!("f: {code}; 1: {last}; .size f, . - f\n"));
        folder.run(&[CLANG, &["-march=armv8.3-a", "-c", "f.s"]]);
        folder.run(&[&["ld.lld-22", "-shared", "f.o", "-o", "f.so"]]);
        let file = folder.read("f.so");
        let elf = kernel_file::parse_elf(&file).unwrap();
        let function = elf.symbol_by_name("f").unwrap();
        let gadget = Gadget {
            kind: kind.into(),
            function: "f".into(),
            address: function.address() + function.size() - 4,
            instructions: vec![last.into()],
        };
        assert_eq!(gadget.excuse(&elf).is_some(), is_harmless, "{code}; {last}");
    }
}

#[test]
fn control_no_rule_excuses_mainlines_calls() {
    let mut objects = objects_of("test/mainline/build");
    objects.retain(|object| object.ends_with("/fs/open.o"));
    let is_open = |(gadget, excuse): &(Gadget, Option<_>)| {
        gadget.kind == "non-protected call" && excuse.is_none()
    };
    assert!(scan(&objects).iter().filter(|it| is_open(it)).count() >= 3);
}
