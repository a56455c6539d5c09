// SPDX-License-Identifier: GPL-2.0
//
// Replaces each mark that find.cocci has left by the accessor from
// <linux/xomvisor-pointer.h> that suits its context.

@@
expression object, value;
identifier member;
@@
(
- xom_at(object, member) = value
+ xom_set(object, member, value)
|
- WRITE_ONCE(xom_at(object, member), value)
+ xom_set_once(object, member, value)
|
- READ_ONCE(xom_at(object, member))
+ xom_get_once(object, member)
)

// A test for NULL needs no authentication, and may meet an object that is only half set up.
@ disable all @
expression object;
identifier member;
@@
(
- xom_at(object, member) == NULL
+ !xom_is_set(object, member)
|
- xom_at(object, member) != NULL
+ xom_is_set(object, member)
|
- !xom_at(object, member)
+ !xom_is_set(object, member)
)

@@
@@
- xom_at
+ xom_get
  (...)
