# The guest's own unit first, which the agent outside hears. Then this guest is a VM host.
trap '[ $? = 0 ] || { systemctl --no-pager status "crosswitness*"; cat /run/services.log; }' EXIT
systemctl start crosswitness-guest
network_up
wget -q -O /dev/null http://198.51.100.80/
systemctl stop crosswitness-guest
CROSSWITNESS_LAB_GUEST=1 packages --include-ignored --test-threads=1 --nocapture node::
