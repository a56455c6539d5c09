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

impl Gadget {
    /// Why it is harmless, if a rule says so.
    fn excuse(&self, elf: &Elf) -> Option<&'static str> {
        let section =
            elf.sections().find(|it| self.address.wrapping_sub(it.address()) < it.size())?;
        let (code, offset) = (section.data().ok()?, (self.address - section.address()) as usize);
        let has = |distance: isize, patterns: &[(u32, u32)]| {
            let start = offset.checked_add_signed(4 * distance).and_then(|at| code.get(at..));
            let mut words = start.unwrap_or_default().as_chunks().0.iter();
            patterns.iter().all(|(mask, pattern)| {
                words.next().is_some_and(|word| u32::from_le_bytes(*word) & mask == *pattern)
            })
        };
        // The new modifier takes one instruction, or two.
        let follows_check =
            [-5, -6].into_iter().any(|at| has(at, &[AUTHENTICATE]) && has(at + 1, &CHECK));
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
            ("signing oracle", "pacia x30, x16")
            | ("non-protected ret" | "untrusted link register", _)
                if blamed.is_empty() =>
            {
                "the scanner has found no path to it: one goes by a static key, a fix-up or a warning"
            }
            ("non-protected ret" | "untrusted link register", _)
                if blamed.iter().all(|it| it.starts_with("b ")) =>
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

#[test]
fn every_gadget_that_llvms_scanner_finds_is_harmless_by_a_rule() {
    let mut objects = objects_of("build");
    let all = objects.len();
    objects.retain(|it| Binary::parse(&std::fs::read(it).unwrap()).unwrap().has_signed_branches());
    assert!(objects.len() > all * 9 / 10, "{} of {all}", objects.len());

    let (mut counts, mut unexplained) = (BTreeMap::<_, usize>::new(), Vec::new());
    for (gadget, excuse) in scan(&objects) {
        match excuse {
            Some(excuse) => *counts.entry(excuse).or_default() += 1,
            None => unexplained.push(gadget),
        }
    }
    println!("{counts:#?}");
    assert!(unexplained.is_empty() && !counts.is_empty(), "{unexplained:#?}");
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
