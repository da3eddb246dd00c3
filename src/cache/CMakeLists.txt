# libcrema
