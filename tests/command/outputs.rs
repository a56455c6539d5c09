//! What `xomvisor pack` does with whatever is at `--out`, and with inputs that are pipes or too large.

use super::*;

const PACK: &str = r#"xomvisor pack --kernel "$OUT/test/guest.bin""#;

#[test]
fn a_link_a_pipe_and_a_device_are_written_through_and_a_file_keeps_its_mode() {
    let desk = Desk::new();
    desk.run(&format!(
        "{PACK} -o expected
        echo old > private; chmod 600 private; ln -s private link; ln -s absent dangling
        echo old > first; ln first second; mkfifo pipe; cat pipe > piped &
        for out in link dangling first pipe /dev/null; do {PACK} -o $out; done; wait
        {PACK} -o /dev/stdout | cmp - expected
        for file in private absent second piped; do cmp $file expected; done
        test -L link; test -L dangling; test -p pipe; test -c /dev/null; test $(stat -c %a private) = 600"
    ));
    desk.refuses(&format!("{PACK} -o tmp"), "cannot write tmp: Is a directory");
    desk.refuses(&format!("{PACK} -o /dev/full"), "cannot write /dev/full: No space left");
}

#[test]
fn a_write_that_fails_or_is_killed_leaves_the_old_file_and_nothing_else() {
    let desk = Desk::new();
    desk.run("mkdir boot; echo old > boot/pack; truncate -s 300M initrd");
    desk.refuses(
        &format!("ulimit -f 100; {PACK} -o boot/pack"),
        "cannot write boot/pack: file too large",
    );
    // It is killed once it has a file open in that folder.
    desk.run(&format!(
        "{PACK} --initrd initrd -o boot/pack &
        until ls -l /proc/$!/fd | grep -q /boot/; do kill -0 $!; done; kill -KILL $!; wait || true"
    ));
    assert_eq!(desk.run("ls -A boot; cat boot/pack"), "pack\nold\n");
}

#[test]
fn every_input_can_be_a_pipe() {
    let desk = Desk::new();
    desk.write(
        "script",
        r#"guest=$OUT/test/guest.bin strict=$REPO/qemu/config/strict.dts board=$OUT/test/stock/trees/arm/juno.dtb
        xomvisor pack -o plain --kernel "$guest" --initrd script --config "$strict"
        xomvisor pack -o piped --kernel <(cat "$guest") --initrd <(cat script) --config <(cat "$strict")
        cmp plain piped
        xomvisor check --config <(cat "$strict") <(cat "$board")
        XOMVISOR_CACHE=$PWD/cache xomvisor run --dry-run --kernel <(cat plain) --initrd <(echo piped)
        cat cache/dry-runs/*/given-initrd"#,
    );
    assert_matches(&desk.run("bash -e script"), "(?s)boots: ARM Juno.*-dtb .*\npiped\n$");
}

#[test]
fn an_input_that_is_too_large_is_refused() {
    let desk = Desk::new();
    desk.run("truncate -s 400M large; truncate -s 5G huge");
    for (arguments, cause) in [
        ("--initrd large", "cannot make the pack: out of memory"),
        ("--initrd huge", "cannot read huge: it is larger than 4.0 GiB"),
        ("--initrd /dev/zero", "cannot read /dev/zero: out of memory"),
        ("--config large", "cannot read large: it is larger than 16.0 MiB"),
        ("--config /dev/zero", "larger than 16.0 MiB"),
        ("--append $(printf %02048d 0)", "command line has 2048 bytes, and there is room for 2047"),
    ] {
        desk.refuses(&format!("ulimit -v 700000; {PACK} -o pack {arguments}"), cause);
    }
    desk.refuses(
        "ulimit -v 700000; xomvisor check large",
        "cannot check large: .*not an arm64 Image",
    );
    desk.refuses(
        r#"xomvisor run --kernel "$OUT/test/guest.bin" --append $(printf %02048d 0)"#,
        "command line has .* shorten it",
    );
    let warned =
        desk.attempt(&format!("test ! -e pack; {PACK} -o pack --append $(printf %02047d 0)"));
    assert_matches(&warned.errors, "^warning: where the hypervisor adds words of its own.*\nWrote");
}
