% Writes the files beside it: octave-cli make.m
save_header_format_string("# Created by Octave");
direct = [1; 2i; 3];
downlink = [1 2; 3 4; 5 6] * (1 + 2i);
interference = downlink * 1i;
uplink = conj(downlink);
self_interference = single(0.5);
note = "office";
settings.snr_db = 15;
cells = {1, "two"};
steps = 1:3;
nothing = [];
flag = true;
thin = sparse(eye(2));
save -v7 v7.mat
twice = @(x) 2 * x;
save -hdf5 hdf5.mat
save -text text.mat
save -binary binary.mat
self_interference = 0.5;
save -v4 v4.mat direct downlink interference uplink self_interference
save -ascii ascii.mat steps
save -zip zip.mat direct

clear
ap_to_surface = reshape(1:15, 3, 5) * 1i;  % 3 slots and 5 elements; Octave drops the axis of one antenna
surface_to_users = reshape(1:30, 3, 2, 5) * (1 - 1i);
downlink_sides = [false true];
uplink_sides = [];
save -v7 hops_v7.mat
save -hdf5 hops_hdf5.mat
