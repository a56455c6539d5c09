//! The forms of a kernel, good and bad.

use xomvisor_tests::{Linux, Setup};

use super::*;

/// An EFI zboot file, as far as anything but EFI reads it.
fn zboot(method: &str, payload: &[u8]) -> Vec<u8> {
    let mut file = [
        b"MZ\0\0zimg",
        &64_u32.to_le_bytes()[..],
        &(payload.len() as u32).to_le_bytes(),
        &[0; 8],
        method.as_bytes(),
    ]
    .concat();
    file.resize(64, 0);
    [&file, payload].concat()
}

#[test]
fn the_hypervisor_unpacks_image_gz_and_refuses_a_cut_one() {
    let desk = Desk::new();
    desk.run(r#"gzip -1 < "$OUT/Image" > Image.gz; head -c 500000 Image.gz > cut.gz"#);
    let setup = |name| {
        Setup::linux().with(|machine| (machine.kernel, machine.memory) = (desk.path(name), 256))
    };
    assert_eq!(Linux::boot(setup("Image.gz")).status("protections/hidden_keys"), 1);
    assert_matches(&setup("cut.gz").refusal(), "gzip data is cut short");
}

#[test]
fn every_form_gives_the_same_image() {
    let desk = Desk::new();
    desk.run(
        r#"gzip -1 < "$OUT/Image" > gzip; zstd -1 < "$OUT/Image" > zstd22; cp "$OUT/vmlinux" ."#,
    );
    for method in ["gzip", "zstd22"] {
        desk.write(
            &format!("{method}.efi"),
            zboot(method, &std::fs::read(desk.path(method)).unwrap()),
        );
    }
    let image = std::fs::read(built("Image")).unwrap();
    for file in ["gzip", "gzip.efi", "zstd22.efi", "vmlinux"] {
        assert!(xomvisor::kernel_file::load(&desk.path(file)).unwrap() == image, "{file}");
    }
    assert_eq!(
        desk.run("xomvisor check gzip.efi; xomvisor run --kernel zstd22.efi -- echo hi"),
        "gzip.efi: ok\nhi\n"
    );
}

#[test]
fn a_bad_input_gets_one_line_with_cause_and_remedy() {
    let desk = Desk::new();
    let image = std::fs::read(built("Image")).unwrap();
    let edited =
        |at: usize, bytes: &[u8]| [&image[..at], bytes, &image[at + bytes.len()..]].concat();
    let stock = std::fs::read(built("test/stock/6.1")).unwrap();
    for (file, cause) in [
        (Vec::new(), "an empty file: pass"),
        ([&[0; 0x202][..], b"HdrS"].concat(), "an x86 bzImage, not an arm64 Image: pass"),
        (edited(24, &[1]), "big-endian: build it"),
        (edited(72, &[7]), "version 7 .*: use a newer"),
        (image[..image.len() / 2].to_vec(), "cut short; copy it again"),
        (stock[..stock.len() / 2].to_vec(), "cut short; copy it again"),
        (zboot("lzo", b"x"), "compressed with \"lzo\".*: pass"),
        (zboot("gzip", &[0; 99])[..99].to_vec(), "cut short: copy it again"),
    ] {
        desk.write("kernel", file);
        desk.refuses("xomvisor run --kernel kernel", cause);
    }
    desk.refuses("xomvisor run --memory 64M", "64 MiB of RAM is too little: give");
    desk.refuses("xomvisor run --initrd absent", "cannot read absent");
    desk.refuses("xomvisor run --disk absent", "cannot read absent");
}

#[test]
fn check_reads_a_compressed_module_and_refuses_what_is_not_linked() {
    let desk = Desk::new();
    desk.run(
        r#"cp "$OUT/test/default/modules/reads-key.ko" it.ko; gzip -k it.ko; zstd -q it.ko
        xz -k --check=crc32 it.ko; head -c 900 it.ko.xz > cut.ko.xz"#,
    );
    let plain = desk.attempt("xomvisor check it.ko").output;
    assert_matches(&plain, "key-read");
    for name in ["it.ko.gz", "it.ko.xz", "it.ko.zst"] {
        assert_eq!(
            desk.attempt(&format!("xomvisor check {name}")).output.replace(name, "it.ko"),
            plain
        );
    }
    desk.refuses("xomvisor check cut.ko.xz", "cut short or damaged");
    for object in ["vmlinux.o", "kernel/fork.o", "arch/arm64/kernel/entry.o"] {
        desk.refuses(
            &format!(r#"xomvisor check "$OUT/build/{object}""#),
            "not linked yet: check the vmlinux",
        );
    }
}
