//! `--config`, and Linux on other trees than QEMU's.

use super::*;
use crate::config::SETTINGS;

#[test]
fn every_form_of_file_sets_the_same() {
    let desk = Desk::new();
    let part = format!("/dts-v1/;\n/ {{\nchosen {{\n{SETTINGS}\n}};\n}};\n");
    desk.write("part.dts", &part);
    desk.write("windows.dts", format!("\u{feff}{}", part.replace('\n', "\r\n")));
    desk.write("overlay.dtso", format!("/dts-v1/; /plugin/; &{{/chosen}} {{ {SETTINGS} }};"));
    desk.run(
        "dtc -q part.dts -O dtb -o part.dtb; dtc -q -I dts overlay.dtso -O dtb -o overlay.dtbo",
    );
    // A tree that QEMU has dumped, with the files of another boot in it.
    desk.run(
        r#"eval "$(XOMVISOR_CACHE=$PWD/cache xomvisor run --dry-run --kernel "$OUT/test/guest.bin") -M dumpdtb=dump"
        fdtoverlay -i dump -o whole.dtb overlay.dtbo; dtc -q whole.dtb -O dts -o whole.dts"#,
    );
    for file in [
        "part.dts",
        "windows.dts",
        "part.dtb",
        "overlay.dtso",
        "overlay.dtbo",
        "whole.dtb",
        "whole.dts",
    ] {
        let mut console = desk.boot(&format!("xomvisor run --config {file}"));
        console
            .expect(r#"(?s)not in force: DMA confinement, because dma is "trust".*Booting Linux"#)
            .expect(file);
    }
}

#[test]
fn linux_runs_on_a_tree_with_banks_reservations_and_an_alias() {
    let extra = r#"
        / {
            aliases { serial0 = "/pl011@9000000"; };
            chosen { stdout-path = "serial0:115200n8"; };
            reserved-memory { #address-cells = <2>; #size-cells = <2>; ranges;
                firmware@40000000 { reg = <0 0x40000000 0 0x300000>; no-map; }; };
        };"#;
    let mut setup = xomvisor_tests::Setup::linux();
    for node in 0..2 {
        setup.add(["-object".into(), format!("memory-backend-ram,id=m{node},size=512M")]);
        setup.add(["-numa".into(), format!("node,memdev=m{node},cpus={node}")]);
    }
    let setup = setup.edit_tree(|source| {
        source.replace("/dts-v1/;", "/dts-v1/; /memreserve/ 0x40400000 0x1000;") + extra
    });
    let mut linux = xomvisor_tests::Linux::boot(setup);
    assert_matches(
        linux.log(),
        "(?s)1.0 GiB of RAM.*a protected kernel at 0x(4[1-9a-f]|40[6-9a-f])",
    );
    assert_eq!(linux.run("ls -d /proc/device-tree/memory@* | wc -l"), "2");
    linux.assert_clean();
}

#[test]
fn linux_runs_on_a_tree_with_one_address_cell() {
    let desk = Desk::new();
    let mut console = desk.boot(r#"xomvisor run --config "$REPO/tests/command/one-cell.dts""#);
    console
        .expect("(?s)2 CPU.s., 1.0 GiB of RAM.*nomap non-reusable xomvisor@.*locked down")
        .unwrap();
    console.await_shell().unwrap();
}
