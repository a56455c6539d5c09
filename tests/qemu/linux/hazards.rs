//! Ordinary C that a stock kernel tolerates. It either works, or is reported when it is built.

use xomvisor_tests::{assert_matches, build_module, built, xomvisor};

use super::*;

/// Each function runs when its parameter is written. Line 1 of this is line 3 of the module's file.
const SOURCE: &str = r#"#include <linux/miscdevice.h>
#include <linux/slab.h>
#include <linux/static_call.h>
#define TRIGGER(name) module_param_call(name, name, NULL, NULL, 0200)
#define ACTION(name) static int name(const char *text, const struct kernel_param *parameter)
static const struct file_operations none = { .owner = THIS_MODULE };
static const struct miscdevice model = { .minor = MISC_DYNAMIC_MINOR, .name = "twin", .fops = &none };
ACTION(copy) { return misc_register(kmemdup(&model, sizeof(model), GFP_KERNEL)); }
TRIGGER(copy);
enum answer { NO, YES };
static unsigned int no(void) { return NO; }
static enum answer (*volatile ask)(void) = no;
ACTION(mistype) { return ask(); }
TRIGGER(mistype);
static int next(int number) { return number + 1; }
static void set(int *number) { *number = 1; }
DEFINE_STATIC_CALL_RET0(count, next);
DEFINE_STATIC_CALL_NULL(maybe, set);
ACTION(defaults)
{
	int seen[5] = { static_call(count)(7) };

	static_call_update(count, next);
	seen[1] = static_call(count)(7);
	static_call_update(count, (void *)&__static_call_return0);
	seen[2] = static_call(count)(7);
	static_call_cond(maybe)(&seen[3]);
	static_call_update(maybe, set);
	static_call_cond(maybe)(&seen[4]);
	pr_err("seen %d %d %d %d %d\n", seen[0], seen[1], seen[2], seen[3], seen[4]);
	return 0;
}
TRIGGER(defaults);
MODULE_LICENSE("GPL");"#;

#[test]
fn static_calls_work_and_what_would_fail_is_reported_beforehand() {
    let module = build_module(&built("test/default"), "bugs", SOURCE, &["LLVM=1"]);
    let setup = Setup::linux().with_file("bugs.ko", &module);
    let file = setup.file("bugs.ko");
    std::fs::write(&file, &module).unwrap();
    let (status, report, _) = xomvisor(&["check", file.to_str().unwrap()]);
    assert_eq!((status, report.lines().count()), (1, 3), "{report}");
    assert_matches(&report, r"copy\S*: moved-member: \S*bugs.c:10: kmemdup moves miscdevice.fops");
    assert_matches(&report, r"wrong-type: \S*bugs.c:14: no has another type than ask");
    assert_matches(&report, r"no-target: \S*bugs.c:15: no function that is stored in ask");

    let mut linux = Linux::boot(setup);
    linux.run("insmod bugs.ko && cd /sys/module/bugs/parameters");
    assert_matches(&linux.run("echo > defaults"), "seen 0 8 0 0 1");
    linux.assert_clean();
    for (count, command) in [(1, "echo > copy && cat /dev/twin"), (2, "echo > mistype")] {
        linux.attempt(&format!("sh -c '{command}'"));
        assert_eq!(linux.status("auth_failures"), count, "{command}");
    }
}
