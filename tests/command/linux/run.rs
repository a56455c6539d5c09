//! `xomvisor run`.

use super::*;

#[test]
fn a_command_gives_its_output_errors_and_status_and_nothing_else() {
    let desk = Desk::new();
    let ended = desk.attempt(
        r#"xomvisor run -- sh -c 'printf "[%s]" "$@"; seq 20000; echo oops >&2; exit 42' sh "it's" '"a, b"' '' '$HOME'"#,
    );
    let numbers: String = (1..=20000).map(|number| format!("{number}\n")).collect();
    assert!(ended.output == format!(r#"[it's]["a, b"][][$HOME]{numbers}"#), "{ended:?}");
    assert_eq!((ended.status, ended.errors.as_str()), (42, "oops\n"));
    assert_eq!(desk.run("ls tmp"), "");
}

#[test]
fn every_option_reaches_the_guest_intact() {
    let desk = Desk::new();
    let output = desk.run(
        r#"cp "$OUT/vmlinux" 'my, kernel'; echo first > 'a, "disk"'; truncate -s 1M 'a, "disk"'
        xomvisor run --kernel 'my, kernel' --disk "$PWD/a, \"disk\"" --append 'x="a,b c"' --smp 3 --memory 300M \
            --cpu max,pauth-impdef=on,sve=off -- 'cat /proc/cmdline; nproc; head -1 /dev/vda; grep -c sve /proc/cpuinfo
            grep MemTotal /proc/meminfo; cat /sys/kernel/xomvisor/protections/hidden_keys; echo later > /dev/vda'
        head -1 'a, "disk"'"#,
    );
    assert_matches(
        &output,
        r#"console=ttyAMA0 x="a,b c"\n3\nfirst\n0\nMemTotal: +2\d{5} kB\n1\nlater\n$"#,
    );
}

#[test]
fn a_guest_that_dies_has_no_status() {
    let ended = Desk::new().attempt(
        "xomvisor run --memory 300M -- 'sysctl vm.panic_on_oom=2 vm.overcommit_memory=1; dd if=/dev/zero bs=1G'",
    );
    assert_eq!(ended.status, 125);
    assert_matches(&ended.errors, "(?s)Kernel panic.*stopped before the command ended");
}

#[test]
fn the_shell_ends_with_success_and_a_refusal_does_not() {
    let desk = Desk::new();
    let mut console = desk.boot("xomvisor run");
    console.expect("(?s)locked down.*\n# ").unwrap();
    console.send("exit").unwrap();
    assert!(console.wait().unwrap().success());
    let refused = desk.attempt("xomvisor run --cpu cortex-a57");
    assert_matches(&refused.output, "error: the kernel needs pointer authentication");
    assert_eq!(refused.status, 1);
}

#[test]
fn the_printed_command_boots() {
    let desk = Desk::new();
    let line = desk.run(r#"XOMVISOR_CACHE=$PWD/cache xomvisor run --dry-run --config "$REPO/qemu/config/strict.dts""#);
    desk.boot(&line).await_shell().unwrap();
}

#[test]
fn with_gdb_the_machine_waits_for_a_debugger() {
    use std::io::Write;
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let desk = Desk::new();
    // To attach stops any machine, so only QEMU's arguments show that this one has not started.
    let dry_run = format!("XOMVISOR_CACHE=$PWD/cache xomvisor run --dry-run --gdb {port}");
    assert_matches(&desk.run(&dry_run), r"\s-S\s");
    let mut console = desk.boot(&format!("xomvisor run --gdb {port}"));
    let connect = |_| {
        std::thread::sleep(Duration::from_millis(50));
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    };
    let mut debugger = (0..1000).find_map(connect).unwrap();
    debugger.write_all(b"$c#63").unwrap();
    console.await_shell().unwrap();
}

/// `script` gives the command a terminal. Each ending comes once QEMU has made that raw.
#[test]
fn the_terminal_is_restored_and_qemu_is_gone_however_it_ends() {
    for ending in ["kill -TERM $own", "kill -HUP $own", "kill -KILL $own", "kill -KILL $qemu"] {
        let desk = Desk::new();
        desk.write(
            "inner",
            format!(
                r#"before=$(stty -g)
                xomvisor run </dev/tty >log 2>&1 & own=$!
                until grep -qs Linux log && [ "$(stty -g)" != "$before" ]; do sleep 0.05; done
                qemu=$(cat /proc/$own/task/$own/children)
                {ending}; wait $own
                while grep -qs 'State:.[^Z]' /proc/${{qemu% }}/status; do sleep 0.05; done
                [ "$(stty -g)" = "$before" ] && echo restored"#
            ),
        );
        let mut console = desk.boot("script --quiet --command 'sh inner' /dev/null");
        console.expect("restored").unwrap_or_else(|error| panic!("{ending}: {error:#}"));
    }
}

#[test]
fn root_on_the_command_line_boots_the_disk_and_not_the_demo_guest() {
    let desk = Desk::new();
    desk.run(
        r#"mkdir -p root/sbin root/dev; gzip -d < "$OUT/initramfs.cpio.gz" | (cd root; cpio -id bin/busybox)
        printf '#!/bin/busybox sh\necho this is the disk; busybox sleep 100' > root/sbin/init; chmod +x root/sbin/init
        PATH=$PATH:/usr/sbin mke2fs -q -t ext4 -d root root.img 16M
        xomvisor pack -o with; xomvisor pack -o without --append root=/dev/vda"#,
    );
    let mut console = desk.boot("xomvisor run --disk root.img --append root=/dev/vda");
    assert_eq!(console.expect("this is the disk|\n# ").unwrap()[0], "this is the disk");
    desk.refuses(
        "xomvisor run --disk root.img --append root=/dev/vda -- true",
        "leave one of them out",
    );
    let initrd = std::fs::read(built("initramfs.cpio.gz")).unwrap();
    let has_demo =
        |pack| memchr::memmem::find(&std::fs::read(desk.path(pack)).unwrap(), &initrd).is_some();
    assert_eq!(["with", "without"].map(has_demo), [true, false]);
}

#[test]
fn the_default_kernel_unpacks_the_initrds_that_debian_makes() {
    let desk = Desk::new();
    for compress in ["zstd -1", "xz -0 --check=crc32"] {
        desk.run(&format!(r#"gzip -d < "$OUT/initramfs.cpio.gz" | {compress} > initrd"#));
        let mut console = desk.boot("xomvisor run --initrd initrd");
        assert_eq!(console.expect("Kernel panic|\n# ").unwrap()[0], "\n# ", "{compress}");
    }
}

#[test]
fn a_reader_that_has_seen_enough_ends_a_command_quietly() {
    let ended = Desk::new().attempt(
        "(xomvisor run -- 'seq 1000000' || echo $? > status) | head -1; cat status; ls tmp",
    );
    assert_eq!((&*ended.output, &*ended.errors), ("1\n141\n", ""));
}
