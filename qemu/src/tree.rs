//! Editing the device tree that QEMU makes, with Debian's `dtc`.

use std::io::Read;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, anyhow};

use crate::{Machine, option};
use xomvisor_support::files;
use xomvisor_support::process::Run;

/// A binary tree as source.
pub fn decompile(dtb: &Path) -> Result<String> {
    Command::new("dtc").args(["-q", "-I", "dtb", "-O", "dts"]).arg(dtb).read()
}

/// Compiles source to the file `dtb`.
pub fn compile(source: &str, dtb: &Path) -> Result<()> {
    files::update(dtb, &to_blob(source)?)
}

/// Compiles source.
pub fn to_blob(source: &str) -> Result<Vec<u8>> {
    to_blob_with(source, Path::new("."))
}

/// Compiles source whose `/include/` files are in `includes`.
pub fn to_blob_with(source: &str, includes: &Path) -> Result<Vec<u8>> {
    let folder = tempfile::tempdir()?;
    let dts = folder.path().join("source");
    let dtb = folder.path().join("blob");
    files::update(&dts, source.as_bytes())?;
    let mut dtc = Command::new("dtc");
    dtc.args(["-q", "-I", "dts", "-O", "dtb", "-i"]).arg(includes).arg("-o").arg(&dtb).arg(dts);
    dtc.read().map_err(|error| {
        let text = format!("{error:#}");
        anyhow!("dtc cannot compile it: {}", text.lines().nth(1).unwrap_or(&text))
    })?;
    files::read(&dtb)
}

/// The tree that QEMU would give `machine`.
pub fn dump(machine: &Machine) -> Result<Vec<u8>> {
    let dump = tempfile::NamedTempFile::new()?;
    machine.command()?.arg("-M").arg(option("dumpdtb=", dump.path())).read()?;
    files::read(dump.path())
}

/// The same as source.
pub fn generated(machine: &Machine) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, dump(machine)?)?;
    decompile(file.path())
}

/// Writes to `dtb` the tree that `machine` would boot with, with one more key in `module-keys`.
pub fn write_trusting(machine: &Machine, key: &[u8; 32], dtb: &Path) -> Result<()> {
    const NODE: &str = "/chosen/xomvisor";
    let tree = match &machine.dtb {
        Some(own) => files::read(own)?,
        None => dump(machine)?,
    };
    files::update(dtb, &tree)?;
    let put = |kind: &str| {
        let mut fdtput = Command::new("fdtput");
        fdtput.args(["--auto-path", "--type", kind]).arg(dtb).arg(NODE);
        fdtput
    };
    put("s").args(["compatible", "xomvisor,config"]).read()?;
    let mut fdtget = Command::new("fdtget");
    let others = fdtget
        .args(["--type", "bx", "--default", ""])
        .arg(dtb)
        .args([NODE, "module-keys"])
        .read()?;
    let own = key.map(|byte| format!("{byte:x}"));
    put("bx").arg("module-keys").args(others.split_whitespace()).args(own).read()?;
    Ok(())
}

/// A property's value as source.
pub fn bytes(value: &[u8]) -> String {
    format!("[{}]", value.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// What QEMU adds only to a tree of its own, as the source of `/chosen`: a seed and the guest's files.
pub fn boot_nodes(machine: &Machine) -> Result<String> {
    let mut seed = [0; 32];
    std::fs::File::open("/dev/urandom")?.read_exact(&mut seed)?;
    let bootargs = format!("bootargs = {};", bytes(format!("{}\0", machine.append).as_bytes()));
    let kinds = [("kernel", bootargs.as_str()), ("ramdisk", "")];
    let mut modules = String::new();
    for ((kind, more), (address, size)) in kinds.into_iter().zip(machine.modules()?) {
        let reg = bytes([address, size].map(u64::to_be_bytes).as_flattened());
        modules += &format!(
            "module@{address:x} {{ compatible = \"multiboot,module\", \"multiboot,{kind}\"; reg = {reg}; {more} }};"
        );
    }
    Ok(format!("chosen {{ rng-seed = {}; {modules} }};", bytes(&seed)))
}
