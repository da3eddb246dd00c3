#!/bin/sh
# What a user does in a folder of their own, which is the working directory and holds `old`.
# Prints each command with its exit status and output, none of which depends on the place or time.

while read -r command; do
    output=$(sh -c "$command" 2>&1 </dev/null)
    printf '%s\n' "$? $command: $(echo "$output" | tr '\n' ' ')"
done <<'END'
ls -A
cat old
stat -c '%a %u %s' old
echo new >new
echo more >>old
cp old copy
cp -a old archived
mv copy moved
ln old hard
ln -s old soft && cat soft
mkdir folder
rmdir folder
chmod 640 archived
touch old
truncate -s 3 new
flock old true
sed -i s/old/edited/ moved
dd if=old of=new conv=notrunc,fsync status=none
tar -cf all.tar old moved && tar -tf all.tar
sqlite3 db 'CREATE TABLE t (n)' 'INSERT INTO t VALUES (7)' 'SELECT n FROM t'
git init -q --template= -b main repository
rm -r hard repository
find . -type f -printf '%p %m %U %s\n' | sort
END
