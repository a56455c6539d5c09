//! Building a module during a test, as a user would.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use xomvisor::build::attacks;
use xomvisor::host::process::Run;

use crate::built;

/// Builds the C in `source` for the kernel in `folder`, which is one of `out/test/`, with these arguments for
/// `make`. Kbuild approves it as it does any module, but with that folder's throwaway key.
pub fn build_module(folder: &Path, name: &str, source: &str, arguments: &[&str]) -> Vec<u8> {
    let work = tempfile::tempdir().unwrap();
    let write = |file: &str, text: &str| std::fs::write(work.path().join(file), text).unwrap();
    write("Kbuild", &format!("obj-m := {name}.o\n"));
    write(
        &format!("{name}.c"),
        &format!("#include <linux/module.h>\nMODULE_DESCRIPTION(\"A test\");\n{source}\n"),
    );
    let (key, command) = (attacks::key_file(folder), built("bin/xomvisor"));
    write(
        "xomvisor",
        &format!(
            "#!/bin/sh\n[ \"$1\" = approve ] && set -- \"$@\" --key '{}'\nexec '{}' \"$@\"\n",
            key.display(),
            command.display()
        ),
    );
    let script = work.path().join("xomvisor");
    std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o755)).unwrap();
    let mut make = Command::new("make");
    make.arg("-C").arg(folder.join("build")).arg("ARCH=arm64").args(arguments);
    make.arg(format!("M={}", work.path().display())).env("XOMVISOR", script).read().unwrap();
    std::fs::read(work.path().join(format!("{name}.ko"))).unwrap()
}
