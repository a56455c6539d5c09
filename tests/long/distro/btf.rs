//! BTF, for the kernel and its modules.

use std::process::Command;

use xomvisor::host::process::Run;

use super::*;

fn give_program(debian: &mut Linux) {
    let object = debian.setup.file("open-files.o");
    let mut clang = Command::new("clang-22");
    clang.args(["--target=bpf", "-O2", "-g", "-Wall", "-Werror", "-c", "-o"]).arg(&object);
    clang.arg(repository("tests/linux/bpf/open-files.c")).read().unwrap();
    for line in Command::new("base64").arg("--wrap=1000").arg(object).read().unwrap().lines() {
        debian.run(&format!("echo {line} | base64 --decode >> open-files.o"));
    }
}

#[test]
fn signed_members_have_their_types_and_a_co_re_program_reads_them() {
    let mut debian = boot();
    debian.run("modprobe overlay");
    for (file, declaration) in [
        ("vmlinux", r"const struct file_operations \*f_op;"),
        ("vmlinux", r"void (\*function)(struct timer_list \*);"),
        ("overlay", "^struct ovl_inode {"),
    ] {
        debian.run(&format!("bpftool btf dump file /sys/kernel/btf/{file} format c > types"));
        debian.run(&format!("grep '{declaration}' types"));
    }

    give_program(&mut debian);
    debian.run("bpftool iter pin open-files.o /sys/fs/bpf/files");
    let inode = debian.run("stat --format=%i types");
    // Each of the three has a signature of its own, and they cannot all be the one that changes no bit.
    let list = format!("grep '^{inode} ' /sys/fs/bpf/files 3< types 4< types 5< types");
    let hexadecimal = |word| u64::from_str_radix(word, 16).unwrap();
    let lines = debian.run(&list);
    let files: Vec<Vec<u64>> =
        lines.lines().map(|line| line.split(' ').skip(1).map(hexadecimal).collect()).collect();
    let (table, function) =
        (debian.symbol("ext4_file_operations"), debian.symbol("ext4_file_read_iter"));
    let address = |signed: u64| signed | 0xffff << 48;
    assert!(files.len() >= 3, "{lines}");
    for file in &files {
        assert_eq!([address(file[0]), address(file[2])], [table, function]);
    }
    assert!(files.iter().any(|file| file[0] != table && file[1] == 0), "{lines}");
    debian.assert_clean();
}
