# The demo's guest. Lines that start with "guest:" are shown to the user.
crosswitness-guest --detach
network_up

echo "guest: honestly looking up a name, fetching two pages and pinging"
nslookup -type=a packages.example >/dev/null
wget -q -O /dev/null http://198.51.100.80/20000
wget -q -O /dev/null "http://[2001:db8:1::7]/"
ping -q -c 2 -i 0.2 198.51.100.7 >/dev/null

echo "guest: connecting to 203.0.113.66:4444 behind the declarer's back"
workload sneak 41000 203.0.113.66 4444

echo "guest: declaring a connection to 198.51.100.20:443 that it never makes"
crosswitness-guest declare --comm backup --dst-addr 198.51.100.20 --dst-port 443 --src-port 42000

echo "guest: declaring 198.51.100.30:443, and connecting to 203.0.113.99:443 instead"
crosswitness-guest declare --comm updater --dst-addr 198.51.100.30 --dst-port 443 --src-port 43000
workload sneak 43000 203.0.113.99 443

# Long enough for the host to judge these while the declarer still lives.
sleep 5
echo "guest: killing the declarer, and fetching from 203.0.113.7"
killall -9 crosswitness-guest
wget -q -O /dev/null http://203.0.113.7/
sleep 1
