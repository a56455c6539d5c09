//! Linux's arm64 selftests, built by their own makefiles.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::kernel::Kernel;
use xomvisor::host::cache::{Entry, Key};
use xomvisor::host::process::{self, Run};
use xomvisor::host::{announce, files};

pub const ALL: &[&str] = &["pauth", "abi", "signal", "bti", "tags", "fp", "mte"];

/// What they need of Linux's source. It is copied, because some are built in place.
const SOURCES: [&str; 3] = ["tools/arch/arm64", "tools/include", "tools/testing/selftests"];

/// Puts each suite's programs in a folder of `to`.
pub fn build(kernel: &Kernel, suites: &[&str], to: &Path) -> Result<()> {
    let entry = Entry::open("selftests")?;
    let key = Key::default().with_stamp_of(&kernel.tree().join("Makefile"))?;
    let (source, selftests) =
        (entry.path.join("source"), entry.path.join("source").join(SOURCES[2]));
    entry.step("copy", &key, || {
        files::remove_folder(&source)?;
        SOURCES
            .iter()
            .try_for_each(|folder| copy_folder(&kernel.tree().join(folder), &source.join(folder)))
    })?;
    for suite in suites {
        let built = entry.path.join(suite);
        entry.step(suite, &key, || {
            announce(format!("Building Linux's {suite} selftests"));
            files::remove_folder(&built)?;
            files::make_folder(&built)?;
            let mut flags = format!("-O2 -static -s -I{}", selftests.display());
            // The first needs no more than the C library's headers, which saves time.
            if *suite != ALL[0] {
                kernel.make().arg("headers").read()?;
                flags += &format!(
                    " -isystem {}/usr/include -I{}/tools/include",
                    kernel.objects.display(),
                    source.display()
                );
            }
            let mut make = Command::new("make");
            make.arg("-C")
                .arg(selftests.join("arm64").join(suite))
                .arg(format!("OUTPUT={}", built.display()));
            make.args([
                "ARCH=arm64",
                "CROSS_COMPILE=aarch64-linux-gnu-",
                &format!("-j{}", process::jobs()),
            ]);
            make.arg("all").env("CFLAGS", flags).read()?;
            let list = make
                .args(["--silent", "--eval", "list: ; @echo $(notdir $(TEST_GEN_PROGS))", "list"])
                .read()?;
            files::update(&built.join("list"), list.as_bytes())
        })?;
        files::copy_all(&built, &to.join(suite))?;
    }
    Ok(())
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    files::make_folder(to)?;
    Command::new("cp")
        .args(["--archive", "--no-target-directory"])
        .args([from, to])
        .read()
        .map(drop)
}
