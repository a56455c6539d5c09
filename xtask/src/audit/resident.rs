//! The code in the built hypervisor: what stays executable, and what is unmapped before the guest starts.

use std::fmt;
use std::ops::Range;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSection};
use regex::Regex;
use xomvisor::build::{Artifacts, bare_metal};
use xomvisor::host::process::Run;
use xomvisor::host::{files, llvm};

use crate::{out, project};

/// The most code that may stay executable. Raise it only in a commit of its own, with the reason.
const LIMIT: u64 = 192 << 10;

/// The sections that `linker/hypervisor.ld` makes.
const RESIDENT: &str = ".text";
const BOOT_ONLY: &str = ".boot";

pub struct Code {
    resident_size: u64,
    boot_only: Range<u64>,
    /// The resident code's disassembly.
    listing: String,
}

impl Code {
    pub fn build() -> Result<Self> {
        let binary = Artifacts(out()).hypervisor();
        let elf = bare_metal::build(project(), "xomvisor-hypervisor", &binary)?;
        let bytes = files::read(&elf)?;
        let file = object::File::parse(&*bytes)?;
        let section =
            |name| file.section_by_name(name).with_context(|| format!("EL2 has no section {name}"));
        let boot_only = section(BOOT_ONLY)?;

        let mut objdump = Command::new(llvm::program("llvm-objdump"));
        objdump.args(["--disassemble", "--demangle", "--no-show-raw-insn", "--section", RESIDENT]);
        Ok(Self {
            resident_size: section(RESIDENT)?.size(),
            boot_only: boot_only.address()..boot_only.address() + boot_only.size(),
            listing: objdump.arg(&elf).read()?,
        })
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            self.resident_size <= LIMIT,
            "{} bytes of EL2's code stay executable, and the limit is {LIMIT}: move work to boot or \
             to the host",
            self.resident_size
        );
        // An operand that is an address is followed by its symbol.
        let operand = Regex::new(r"\b0x([0-9a-f]+) <")?;
        let mut function = "";
        let mut references = 0;
        for line in self.listing.lines() {
            if line.ends_with(">:") {
                function = line;
            } else if let Some(found) = operand.captures(line) {
                references += 1;
                ensure!(
                    !self.boot_only.contains(&u64::from_str_radix(&found[1], 16)?),
                    "resident code refers to boot-only code, which is unmapped by then:\n{function}\n{line}"
                );
            }
        }
        ensure!(references != 0, "llvm-objdump shows no branch in EL2, so its format has changed");
        Ok(())
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let boot_only_size = self.boot_only.end - self.boot_only.start;
        write!(
            f,
            "{} bytes ({} KiB) of code stay executable, dependencies included, and the limit is {} KiB. \
             Another {boot_only_size} bytes are unmapped before the guest starts.",
            self.resident_size,
            self.resident_size.div_ceil(1 << 10),
            LIMIT >> 10,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(resident_size: u64, instruction: &str) -> Result<(), String> {
        let listing = format!("0000000000003000 <handle>:\n    3000:      \t{instruction}\n");
        let code = Code { resident_size, boot_only: 0x1000..0x2800, listing };
        code.check().map_err(|error| error.to_string())
    }

    #[test]
    fn resident_code_may_fill_the_limit_and_no_more() {
        assert_eq!(verdict(LIMIT, "bl\t0x3100 <serve>"), Ok(()));
        assert!(
            verdict(LIMIT + 4, "bl\t0x3100 <serve>").unwrap_err().contains("the limit is 196608")
        );
    }

    #[test]
    fn a_branch_to_boot_only_code_or_its_address_is_named() {
        for instruction in
            ["bl\t0x27fc <parse>", "cbz\tx0, 0x1000 <parse>", "adrp\tx8, 0x2000 <a+0x10>"]
        {
            assert!(verdict(4, instruction).unwrap_err().contains("<handle>"), "{instruction}");
        }
        assert!(verdict(4, "ret").unwrap_err().contains("no branch"));
    }
}
