use xomvisor_guest_loader::command_line::{Additions, Error, complete};

const NONE: Additions = Additions { secure_boot: false, no_virtio_mem: false };
const SECURE: Additions = Additions { secure_boot: true, ..NONE };
const NO_MEMORY: Additions = Additions { no_virtio_mem: true, ..NONE };

fn line(given: Option<&str>, additions: Additions) -> Result<Option<String>, Error> {
    Ok(complete(given.map(str::as_bytes), additions)?.map(|it| String::from_utf8(it).unwrap()))
}

#[test]
fn without_additions_the_line_stays_as_it_is() {
    assert_eq!(line(None, NONE), Ok(None));
    for text in ["\0", "a  b\tmodule_blacklist=c \0"] {
        assert_eq!(line(Some(text), NONE), Ok(Some(text.into())));
    }
    assert_eq!(line(Some("a\0b\0"), NONE), Ok(Some("a\0".into())));
}

#[test]
fn secure_boot_locks_the_kernel_down_ahead_of_any_word_for_init() {
    let words = "lockdown=integrity module.sig_enforce=1 ";
    assert_eq!(line(None, SECURE), Ok(Some(format!("{words}\0"))));
    assert_eq!(line(Some("a -- b\0"), SECURE), Ok(Some(format!("{words}a -- b\0"))));
}

#[test]
fn virtio_mem_is_in_every_blacklist() {
    let given = "module_blacklist=a,b x module-blacklist=\"c\" my_module_blacklist=d";
    let expected = "module_blacklist=virtio_mem initcall_blacklist=virtio_mem_driver_init \
        module_blacklist=virtio_mem,a,b x module-blacklist=\"virtio_mem,c\" my_module_blacklist=d\0";
    assert_eq!(line(Some(given), NO_MEMORY), Ok(Some(expected.into())));
}

#[test]
fn a_line_that_linux_would_cut_is_refused() {
    for (additions, room) in [(NONE, 2047), (SECURE, 2007)] {
        let of = |length| line(Some(&"x".repeat(length)), additions);
        assert_eq!(of(room).unwrap().unwrap().len(), 2048);
        for length in [room + 1, 100_000] {
            assert_eq!(of(length), Err(Error { length, room }));
        }
    }
}
